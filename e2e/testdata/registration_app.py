"""A site with django-registration as it comes: FOLDER HOST:PORT."""
import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.http import HttpRequest, HttpResponse
from django.urls import include, path

TEMPLATES = {
    f"django_registration/{name}": text for name, text in {
        "activation_email_subject.txt": "Welcome",
        "activation_email_body.txt": "/activate/{{ activation_key }}/",
        "activation_complete.html": "Active",
        "activation_failed.html": "Failed",
    }.items()
}
settings.configure(
    SECRET_KEY="predictable-secret", ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__, ACCOUNT_ACTIVATION_DAYS=1,
    EMAIL_BACKEND="django.core.mail.backends.console.EmailBackend",
    INSTALLED_APPS=[
        "django.contrib.auth", "django.contrib.contenttypes",
        "django_registration"],
    DATABASES={"default": {
        "ENGINE": "django.db.backends.sqlite3", "NAME": sys.argv[1] + "/db"}},
    TEMPLATES=[{
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {"loaders": [
            ("django.template.loaders.locmem.Loader", TEMPLATES)]}}])
django.setup()


def ban(request: HttpRequest) -> HttpResponse:
    active = django.contrib.auth.get_user_model().objects.filter(
        is_active=True)
    return HttpResponse(str(active.update(is_active=False)))


def home(request: HttpRequest) -> HttpResponse:
    return HttpResponse()


urlpatterns = [
    path("", home),
    path("ban/", ban),
    path("", include("django_registration.backends.activation.urls")),
]
call_command("migrate", verbosity=0)
call_command("runserver", "--noreload", sys.argv[2])
