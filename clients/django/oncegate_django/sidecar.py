import logging
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Mapping, NamedTuple, Sequence
from urllib.parse import quote, urlencode, urlsplit

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

logger: logging.Logger = logging.getLogger("oncegate")


class Answer(NamedTuple):
    status: int  # 0 if there was none
    headers: Mapping[str, str]  # their names are in lower case
    body: bytes


def ask(
    route: str, policy: str,
    form: Sequence[tuple[str, str]], headers: Mapping[str, str],
) -> Answer:
    """POST once. Unlike urllib, this follows no redirect and uses no proxy."""
    url = urlsplit(getattr(settings, "ONCEGATE_URL", "http://127.0.0.1:9180"))
    if url.scheme not in ("http", "https") or not url.hostname:
        raise ImproperlyConfigured(
            "ONCEGATE_URL must be a URL such as http://127.0.0.1:9180")
    connect = HTTPSConnection if url.scheme == "https" else HTTPConnection
    timeout = getattr(settings, "ONCEGATE_TIMEOUT", 5)
    connection = connect(url.hostname, url.port, timeout=timeout)
    try:
        connection.request(
            "POST", f"{url.path.rstrip('/')}/{route}/{quote(policy)}",
            urlencode(form, errors="replace"),
            {**headers, "Content-Type": "application/x-www-form-urlencoded"})
        reply = connection.getresponse()
        named = {name.lower(): value for name, value in reply.getheaders()}
        return Answer(reply.status, named, reply.read())
    except (OSError, HTTPException) as error:
        # Only the type, since the text may quote what was received.
        logger.error("oncegate did not answer: %s", type(error).__name__)
        return Answer(0, {}, b"")
    finally:
        connection.close()
