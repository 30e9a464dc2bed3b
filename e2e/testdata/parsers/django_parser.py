"""Answers with each value that a Django view could take for its token."""
import json
from contextlib import suppress
from typing import Any, Callable, Iterator

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import re_path

settings.configure(
    SECRET_KEY="unused", ALLOWED_HOSTS=["*"], ROOT_URLCONF=__name__,
    REST_FRAMEWORK={"UNAUTHENTICATED_USER": None})
application = get_wsgi_application()


def strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value.strip()  # as a form's field does
    elif isinstance(value, (list, dict)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from strings(item)


def read(request: HttpRequest) -> HttpResponse:
    from rest_framework import parsers
    from rest_framework.request import Request

    def under_name(data: Any) -> Any:
        if request.path != "/nested":
            return getattr(data, "getlist", data.get)("token")
        if hasattr(data, "getlist"):
            return data.getlist("user[token]") + data.getlist("user.token")
        return data["user"]["token"]

    def credentials() -> str:
        scheme, value, *_ = request.headers["Authorization"].split()
        # Only a listed path is guarded against a view that takes any scheme.
        is_known = scheme.lower() in ("bearer", "token")
        return value if is_known or request.path != "/unlisted" else ""

    rest = [parsers.JSONParser(), parsers.FormParser()]
    readings: list[Callable[[], Any]] = [
        lambda: under_name(json.loads(request.body)),
        lambda: under_name(Request(request, parsers=rest).data),
        lambda: under_name(Request(request, parsers=rest[::-1]).data),
        lambda: under_name(request.GET),
        lambda: under_name(request.POST),
        lambda: request.COOKIES["link"],
        lambda: request.headers["X-Link"],
        credentials]
    found: list[str] = []
    for reading in readings:
        with suppress(Exception):  # A view would fail, and read nothing.
            found += strings(reading())
    values = (text.encode(errors="replace").hex() for text in found)
    return HttpResponse(" ".join(values), headers={"Path": ascii(
        request.path_info)})


urlpatterns = [re_path("", read)]
