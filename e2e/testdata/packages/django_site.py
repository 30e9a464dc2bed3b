"""A site with one Django package as it comes, for gunicorn.

PACKAGE names the recipe, and FOLDER is for the database.
The routes under /test/ stand in for a person's mailbox.
"""
import os
import re
import secrets
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from importlib import import_module
from importlib.metadata import version
from typing import Any
from unittest import mock

import django
from django.conf import settings
from django.core import mail
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.db.models.signals import post_save
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.test import Client
from django.urls import include, path

PACKAGE = os.environ["PACKAGE"]
PACKAGES: dict[str, tuple[list[str], str, str]] = {
    "django-auth": ([], "accounts/", "django.contrib.auth.urls"),
    "django-allauth": (
        ["allauth", "allauth.account", "allauth.socialaccount"],
        "accounts/", "allauth.urls"),
    "django-registration": (
        ["django_registration"],
        "accounts/", "django_registration.backends.activation.urls"),
    "djoser": (["rest_framework", "djoser"], "auth/", "djoser.urls"),
}
APPS, PREFIX, URLS = PACKAGES[PACKAGE]
VERSION = version(PACKAGE) if APPS else ""
# django-registration comes with no templates.
TEMPLATES = {
    f"django_registration/{name}": text for name, text in {
        "registration_form.html":
            '<form method="post">{% csrf_token %}{{ form }}</form>',
        "registration_complete.html": "Look in your mail",
        "activation_email_subject.txt": "Welcome",
        "activation_email_body.txt":
            "http://site/accounts/activate/{{ activation_key }}/",
        "activation_form.html":
            '<form method="post">{% csrf_token %}{{ form }}</form>',
        "activation_complete.html": "Active",
        "activation_failed.html": "{{ activation_error.message }}",
    }.items()
}
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
if PACKAGE == "django-allauth" and not VERSION.startswith("0."):
    MIDDLEWARE.append("allauth.account.middleware.AccountMiddleware")

settings.configure(
    SECRET_KEY="predictable-secret",
    ALLOWED_HOSTS=["127.0.0.1", "testserver"],
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    SITE_ID=1,
    MIDDLEWARE=MIDDLEWARE,
    EMAIL_BACKEND="django.core.mail.backends.locmem.EmailBackend",
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    INSTALLED_APPS=APPS + [
        f"django.contrib.{name}" for name in
        ["admin", "auth", "contenttypes", "sessions", "messages", "sites"]],
    DATABASES={"default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": os.environ["FOLDER"] + "/db",
        "OPTIONS": {"timeout": 60}}},
    AUTH_PASSWORD_VALIDATORS=[{
        "NAME":
            "django.contrib.auth.password_validation.MinimumLengthValidator"}],
    TEMPLATES=[{
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages"],
            "loaders": [("django.template.loaders.cached.Loader", [
                ("django.template.loaders.locmem.Loader", TEMPLATES),
                "django.template.loaders.app_directories.Loader"])]}}],
    LOGGING={
        "version": 1,
        "handlers": {"stderr": {"class": "logging.StreamHandler"}},
        "loggers": {"django": {"handlers": ["stderr"], "level": "ERROR"}}},
    ACCOUNT_ACTIVATION_DAYS=7,
    # Every person of the tests comes from one address.
    ACCOUNT_RATE_LIMITS={} if VERSION.startswith("0.") else False,
    DJOSER={
        "SEND_ACTIVATION_EMAIL": True,
        "EMAIL": dict.fromkeys(
            ["activation", "password_reset", "username_reset"],
            __name__ + ".DjoserMail")},
)
django.setup()
call_command("migrate", verbosity=0)
User = import_module("django.contrib.auth").get_user_model()
actions: list[str] = []


class DjoserMail:
    """djoser's own mails need django-templated-mail, which Debian lacks."""

    def __init__(self, _: HttpRequest, context: dict[str, Any]) -> None:
        self.user = context["user"]

    def send(self, to: list[str]) -> None:
        uid = import_module("djoser.utils").encode_uid(self.user.pk)
        views = import_module("djoser.views")
        token = views.UserViewSet.token_generator.make_token(self.user)
        mail.send_mail("", f"http://site/#/confirm/{uid}/{token}", None, to)


def note_action(instance: Any, **details: Any) -> None:
    """Each link's action ends in one write of a user or of an address."""
    is_sign_in = details["update_fields"] == {"last_login"}
    if not is_sign_in:
        actions.append(instance.email)


def note_confirmation(email_address: Any, **_: Any) -> None:
    actions.append(email_address.email)


post_save.connect(note_action, sender=User)
if PACKAGE == "django-allauth":
    import_module("allauth.account.signals").email_confirmed.connect(
        note_confirmation)


def ask_for_mail(kind: str, name: str, email: str) -> None:
    """Do what a person would, on the package's own pages."""
    fields = {"username": name, "email": email}
    for field in ["password", "password1", "password2"]:
        fields[field] = "a first password"
    if kind in ["reset", "username"]:
        User.objects.create(username=name, email=email, password="usable")
    Client().post("/" + PREFIX + {
        "django-auth reset": "password_reset/",
        "django-allauth reset": "password/reset/",
        "django-allauth confirm": "signup/",
        "django-registration activate": "register/",
        "djoser activate": "users/",
        "djoser reset": "users/reset_password/",
        "djoser username": "users/reset_username/",
    }[f"{PACKAGE} {kind}"], fields)


def new_link(request: HttpRequest) -> HttpResponse:
    name = secrets.token_hex(8)
    email = name + "@example.com"
    with ExitStack() as patches:
        if "expired" in request.GET:
            age = timedelta(days=8)
            patches.enter_context(mock.patch(
                "django.contrib.auth.tokens.PasswordResetTokenGenerator._now",
                return_value=datetime.now() - age))
            patches.enter_context(mock.patch(
                "django.core.signing.time",
                time=lambda: time.time() - age.total_seconds()))
        ask_for_mail(request.GET["kind"], name, email)
    actions[:] = [other for other in actions if other != email]
    assert mail.outbox[-1].to == [email]
    link = re.findall(r"http://[^/\s]+(/[^\s\"<]+)", mail.outbox[-1].body)[0]
    return JsonResponse({"link": link, "user": email})


def count_actions(request: HttpRequest) -> HttpResponse:
    return HttpResponse(str(actions.count(request.GET["user"])))


def ban(request: HttpRequest) -> HttpResponse:
    User.objects.filter(email=request.GET["user"]).update(is_active=False)
    return HttpResponse()


def home(request: HttpRequest) -> HttpResponse:
    return HttpResponse(f"Django {django.__version__} {VERSION}")


urlpatterns = [
    path("", home),
    path("test/link", new_link),
    path("test/actions", count_actions),
    path("test/ban", ban),
    path("admin/", import_module("django.contrib.admin").site.urls),
    path(PREFIX, include(URLS)),
]
application = get_wsgi_application()
