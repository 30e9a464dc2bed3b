"""Print vectors.json: tokens that the real libraries sign at a fixed time.

    python3 make_vectors.py > vectors.json
"""
import hashlib
import json
from typing import Any
from unittest import mock

import django
import itsdangerous
import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from django.conf import settings
from django.core import signing

SECRET = "predictable-secret"
NOW = 1700000000


def vector(name: str, token: str, payload: Any, subject: str = "",
           **options: Any) -> dict[str, Any]:
    return {"name": name, "token": token, "subject": subject,
            "payload": json.dumps(payload, separators=(",", ":")),
            "options": {"secrets": [SECRET], **options}}


def django_vectors() -> list[dict[str, Any]]:
    signer = signing.TimestampSigner
    user = {"user_id": 123}
    long = {"user_id": "ab", "note": "again " * 200}
    big = {"user_id": 2 ** 70 + 1, "price": 0.1}
    accents = {"user_id": "é😀<&>"}
    return [
        vector("dumps", signing.dumps({"u": 1}), {"u": 1}),
        vector("sign_object", signer().sign_object(user), user, "123"),
        vector("sign", signer().sign("a:b é"), "a:b é", "a:b é", text=True),
        vector("empty text", signer().sign(""), "", text=True),
        vector("compressed", signing.dumps(long, compress=True), long, "ab"),
        vector("big number", signing.dumps(big), big, str(2 ** 70 + 1)),
        vector("not ASCII", signing.dumps(accents), accents, "é😀<&>"),
        vector("string", signing.dumps("abc"), "abc", "abc"),
        vector("number", signing.dumps(42), 42, "42"),
        vector("list", signing.dumps([1, 2]), [1, 2]),
        vector("null", signing.dumps(None), None),
        vector("salt", signing.dumps(user, salt="é"), user, "123", salt="é"),
        vector("fallback", signing.dumps(user, key="old"), user, "123",
               secrets=[SECRET, "old"]),
        *(vector(f"separator {sep}", signer(sep=sep).sign_object(user),
                 user, "123", separator=sep) for sep in ("/", ".", "::")),
        *(vector(name, signer(algorithm=name).sign_object(user),
                 user, "123", algorithm=name)
          for name in ("sha1", "sha256", "sha384", "sha512")),
    ]


def itsdangerous_vectors() -> list[dict[str, Any]]:
    def dumps(name: str, payload: dict[str, Any], salt: str = "",
              sep: str = ".", algorithm: str = "sha1",
              derivation: str = "django-concat") -> dict[str, Any]:
        serializer = itsdangerous.URLSafeTimedSerializer(
            SECRET, salt=salt or "itsdangerous", signer_kwargs={
                "sep": sep, "digest_method": getattr(hashlib, algorithm),
                "key_derivation": derivation})
        return vector("itsdangerous " + name, str(serializer.dumps(payload)),
                      payload, str(payload["user_id"]), format="itsdangerous",
                      salt=salt, separator=sep, algorithm=algorithm,
                      keyDerivation=derivation)

    user = {"user_id": 123}
    text = itsdangerous.TimestampSigner("old").sign("a.b é").decode()
    return [
        vector("itsdangerous text", text, "a.b é", "a.b é", text=True,
               format="itsdangerous", secrets=[SECRET, "old"]),
        dumps("compressed", {"user_id": "é😀", "note": "again " * 200}),
        dumps("not ASCII", {"user_id": "é"}),
        dumps("salt and separator", user, salt="reset", sep="~"),
        *(dumps(f"{derivation} {algorithm}", user, algorithm=algorithm,
                derivation=derivation)
          for derivation in ("django-concat", "concat", "hmac", "none")
          for algorithm in ("sha1", "sha256", "sha384", "sha512")),
    ]


def jwt_vectors() -> list[dict[str, Any]]:
    rsa_key = rsa.generate_private_key(65537, 2048)
    keys: dict[str, Any] = {
        **{f"HS{bits}": SECRET for bits in (256, 384, 512)},
        **{f"{kind}S{bits}": rsa_key
           for kind in "RP" for bits in (256, 384, 512)},
        "ES256": ec.generate_private_key(ec.SECP256R1()),
        "ES384": ec.generate_private_key(ec.SECP384R1()),
        "ES512": ec.generate_private_key(ec.SECP521R1()),
        "EdDSA": ed25519.Ed25519PrivateKey.generate(),
    }
    claims = {"sub": "é", "iat": NOW, "n": 2 ** 70 + 1}
    made = []
    for name, key in keys.items():
        made.append(vector("jwt " + name, jwt.encode(claims, key, name),
                           claims, "é", format="jwt", algorithm=name))
        if key != SECRET:
            made[-1]["public"] = key.public_key().public_bytes(
                serialization.Encoding.PEM,
                serialization.PublicFormat.SubjectPublicKeyInfo).decode()
    return made


if __name__ == "__main__":
    settings.configure(SECRET_KEY=SECRET)
    with mock.patch("time.time", return_value=NOW):
        print(json.dumps({
            "django": django.__version__, "pyjwt": jwt.__version__,
            "itsdangerous": itsdangerous.__version__, "time": NOW,
            "vectors": [*django_vectors(), *itsdangerous_vectors(),
                        *jwt_vectors()]}, indent=1))
