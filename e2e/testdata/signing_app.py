"""The application's side of the tests, on the real Django."""
import hashlib
import json
import sys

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
