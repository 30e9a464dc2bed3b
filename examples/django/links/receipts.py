"""Give a link back when its form has failed, under forward auth.

The proxy needs none of this, since it sees the status itself.
"""
import logging
from typing import Callable
from urllib.parse import urlencode
from urllib.request import urlopen

from django.conf import settings
from django.http import HttpRequest, HttpResponse

Handler = Callable[[HttpRequest], HttpResponse]


def release_failed_forms(get_response: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponse:
        response = get_response(request)
        receipt = request.headers.get("X-Token-Receipt")
        # The reset view redirects when it succeeds. 403 is the CSRF check.
        if receipt and response.status_code in (200, 403):
            release(request.headers["X-Token-Policy"], receipt)
        return response

    return middleware


def release(policy: str, receipt: str) -> None:
    url = f"{settings.ONCEGATE_URL}/release/{policy}"
    try:
        urlopen(url, urlencode({"receipt": receipt}).encode(), 5).close()
    except OSError as error:
        logging.warning("The link stays spent: %s", error)
