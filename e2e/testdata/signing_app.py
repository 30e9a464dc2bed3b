"""The application's side of the tests, on the real libraries."""
import hashlib
import json
import sys

import itsdangerous
import jwt
from django.conf import settings
from django.core import signing
from django.core.cache import cache


def dumps(payload: str) -> str:
    return str(signing.dumps(json.loads(payload), compress=True))


def loads(token: str, salt: str, algorithm: str) -> str:
    signer = signing.TimestampSigner(salt=salt, algorithm=algorithm)
    return json.dumps(signer.unsign_object(token, max_age=60),
                      ensure_ascii=False)


def unsign(token: str, salt: str, sep: str) -> str:
    signer = signing.TimestampSigner(salt=salt, sep=sep)
    return str(signer.unsign(token, max_age=60))


def flask_dumps(payload: str) -> str:
    serializer = itsdangerous.URLSafeTimedSerializer(settings.SECRET_KEY)
    return str(serializer.dumps(json.loads(payload)))


def flask_loads(token: str) -> str:
    serializer = itsdangerous.URLSafeTimedSerializer(settings.SECRET_KEY)
    return json.dumps(serializer.loads(token, max_age=60), ensure_ascii=False)


def flask_unsign(token: str) -> str:
    signer = itsdangerous.TimestampSigner(settings.SECRET_KEY)
    return signer.unsign(token, max_age=60).decode()


def jwt_decode(token: str) -> str:
    claims = jwt.decode(token, settings.SECRET_KEY, ["HS384"], issuer="us",
                        audience="reset", options={"require": ["exp", "jti"]})
    return json.dumps(claims, ensure_ascii=False)


def spend(token: str, url: str) -> str:
    """Use a token as the cache method does."""
    settings.CACHES = {"default": {
        "BACKEND": "django_redis.cache.RedisCache", "LOCATION": url}}
    key = "used_token:" + hashlib.sha256(token.encode()).hexdigest()
    if cache.get(key):
        return "replayed"
    cache.set(key, True, 1800)
    return "ok"


if __name__ == "__main__":
    settings.configure(SECRET_KEY="predictable-secret")
    print(globals()[sys.argv[1]](*sys.argv[2:]))
