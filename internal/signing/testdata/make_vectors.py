"""Print django.json: tokens that the real Django signs at a fixed time.

    python3 make_vectors.py > django.json
"""
import json
from typing import Any
from unittest import mock

import django
from django.conf import settings
from django.core import signing

SECRET = "predictable-secret"
NOW = 1700000000


def vector(name: str, token: str, payload: Any, subject: str = "",
           **options: Any) -> dict[str, Any]:
    return {"name": name, "token": token, "subject": subject,
            "payload": json.dumps(payload, separators=(",", ":")),
            "options": {"secrets": [SECRET], **options}}


def vectors() -> list[dict[str, Any]]:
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


if __name__ == "__main__":
    settings.configure(SECRET_KEY=SECRET)
    with mock.patch("time.time", return_value=NOW):
        print(json.dumps({"django": django.__version__, "time": NOW,
                          "vectors": vectors()}, indent=1))
