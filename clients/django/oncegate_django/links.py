import secrets
from typing import Any, Mapping, Optional
from urllib.parse import urlencode, urlsplit

from django.core import signing


def sign(
    payload: Mapping[str, Any], *, salt: str, key: Optional[str] = None
) -> str:
    """Return a token. Its nonce keeps two links for one user apart."""
    nonce = secrets.token_urlsafe(12)
    return str(signing.dumps({"nonce": nonce, **payload}, salt=salt, key=key))


def signed_link(
    url: str, payload: Mapping[str, Any], *,
    salt: str, key: Optional[str] = None, name: str = "token",
) -> str:
    """Return the URL with a new token in its query."""
    parts = urlsplit(url)
    token = urlencode({name: sign(payload, salt=salt, key=key)}, safe=":")
    query = f"{parts.query}&{token}" if parts.query else token
    return parts._replace(query=query).geturl()
