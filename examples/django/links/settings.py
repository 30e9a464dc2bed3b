"""Settings for a demonstration on loopback, not for production."""
import os
from pathlib import Path

SECRET_KEY: str = os.environ["DJANGO_SECRET_KEY"]
ONCEGATE_URL: str = "http://" + os.getenv("ONCEGATE_LISTEN", "127.0.0.1:9180")
STRIPE_WEBHOOK_SECRET: str = "whsec_example"
ALLOWED_HOSTS: list[str] = ["127.0.0.1", "localhost"]
ROOT_URLCONF: str = "links.urls"
USE_TZ: bool = True
TIME_ZONE: str = "UTC"
DEFAULT_AUTO_FIELD: str = "django.db.models.AutoField"

INSTALLED_APPS: list[str] = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "links",
]
MIDDLEWARE: list[str] = [
    "links.receipts.release_failed_forms",  # only for forward auth
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
]
DATABASES: dict[str, dict[str, object]] = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": Path(os.environ["EXAMPLE_DATA"]) / "site.db",
    },
}
TEMPLATES: list[dict[str, object]] = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
    },
]
# runserver would log each URL, and so each token.
LOGGING: dict[str, object] = {
    "version": 1,
    "disable_existing_loggers": False,
    "loggers": {"django.server": {"level": "CRITICAL"}},
}
AUTH_PASSWORD_VALIDATORS: list[dict[str, str]] = [
    {"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator"},
]
