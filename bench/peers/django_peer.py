"""Django's cache method, or its database method if STORE is PostgreSQL.

It also has an empty view, with and without oncegate's decorator.
"""
import hashlib
import json
import os
from typing import Any
from urllib.parse import parse_qs, urlsplit

import django
from django.conf import settings
from django.core import signing
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.db import models
from django.http import HttpRequest, HttpResponse
from django.urls import path
from oncegate_django import single_use

MAX_AGE = 1800
STORE = urlsplit(os.environ["STORE"])
BACKEND: dict[str, Any] = {"CACHES": {"default": {
    "BACKEND": "django_redis.cache.RedisCache", "LOCATION": STORE.geturl(),
}}} if STORE.scheme == "redis" else {"DATABASES": {"default": {
    "ENGINE": "django.db.backends.postgresql", "NAME": STORE.path[1:],
    "HOST": STORE.hostname, "PORT": STORE.port, "USER": STORE.username,
    "CONN_MAX_AGE": None,
}}}
settings.configure(SECRET_KEY="bench-secret", ROOT_URLCONF=__name__,
                   ALLOWED_HOSTS=["*"], USE_TZ=True,
                   ONCEGATE_URL=os.environ.get("ONCEGATE_URL"), **BACKEND)
django.setup()


class Token(models.Model):
    user_id = models.IntegerField()
    nonce = models.UUIDField(unique=True)
    created_at = models.DateTimeField(auto_now_add=True)
    used = models.BooleanField(default=False)

    class Meta:
        app_label = "bench"


def spend(token_id: str, payload: Any) -> Any:
    """Return the subject, or None. Neither method races."""
    if STORE.scheme == "redis":
        first = cache.add("used_token:" + token_id, 1, MAX_AGE)
        return payload["user_id"] if first else None
    rows = Token.objects.filter(nonce=payload)
    if not rows.filter(used=False).update(used=True):
        return None
    return rows.values_list("user_id", flat=True).get()


def verify(request: HttpRequest) -> HttpResponse:
    query = parse_qs(urlsplit(request.META["HTTP_X_FORWARDED_URI"]).query)
    try:
        token = query["token"][0]
        payload = signing.loads(token, salt="bench", max_age=MAX_AGE)
    except (KeyError, signing.BadSignature):
        return HttpResponse(status=401)
    token_id = hashlib.sha256(token.encode()).hexdigest()
    subject = spend(token_id, payload)
    if subject is None:
        return HttpResponse(status=403)
    return HttpResponse(headers={
        "Cache-Control": "no-store", "X-Token-Result": "ok",
        "X-Token-Policy": "default", "X-Token-Id": token_id,
        "X-Token-Subject": str(subject),
        "X-Token-Payload": signing.b64_encode(json.dumps(payload).encode()),
    })


def page(request: HttpRequest, **_: str) -> HttpResponse:
    return HttpResponse("ok")


urlpatterns = [
    path("auth/traefik/default", verify),
    path("reset", single_use()(page)),
    path("articles/<path:name>", page),
]
application = get_wsgi_application()
