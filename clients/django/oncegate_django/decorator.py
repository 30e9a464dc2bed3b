import inspect
import json
import re
from functools import partial, wraps
from typing import Any, Callable, Literal, Mapping, Optional, TypeVar, cast

from asgiref import sync
from django.http import HttpRequest, HttpResponse

from .classes import guard_class
from .refusal import refusal
from .sidecar import Answer, ask
from .token import Token

View = TypeVar("View", bound=Callable[..., Any])

# The sidecar knows a prefetch or a preview by these, and picks its page.
FORWARDED: tuple[str, ...] = (
    "User-Agent", "Sec-Purpose", "X-Sec-Purpose", "Purpose", "X-Moz",
    "X-Purpose", "Next-Router-Prefetch", "HX-Preloaded",
    "Accept", "Accept-Language", "traceparent")

# These outrank Cache-Control in a gateway's cache or in a CDN.
FOR_CACHES: re.Pattern[str] = re.compile(
    r".+-cache-control|surrogate-control|x-accel-expires|edge-control|expires",
    re.IGNORECASE)


def single_use(
    policy: str = "default", *,
    spend_on: Literal["request", "submit"] = "request", name: str = "token",
) -> Callable[[View], View]:
    """Let a request into a view only if the sidecar passes its token.

    The token is the URL argument, or else the query parameter, of that name.
    """
    if not isinstance(policy, str):
        raise TypeError('Name the policy, as in @single_use("reset")')
    if spend_on not in ("request", "submit"):
        raise ValueError('spend_on must be "request" or "submit"')

    def check(
        request: HttpRequest, arguments: Mapping[str, Any], may_spend: bool,
    ) -> Answer:
        shows_form = spend_on == "submit" and request.method in ("GET", "HEAD")
        looks = shows_form or not may_spend
        if name in arguments:
            tokens = [str(arguments[name])]
        else:
            tokens = request.GET.getlist(name)

        # A class and its base class may both have the decorator.
        # Django REST framework wraps the request before the handler gets it.
        inner = getattr(request, "_request", request)
        passed = vars(inner).setdefault("oncegate_passed", {})
        question = (policy, tuple(tokens), looks)
        if question in passed:
            request.token = inner.token = passed[question]
            return Answer(200, {}, b"")

        # The token of a form may name the method that submits it.
        form = [("token", token) for token in tokens] + [
            ("path", request.path),
            ("method", "POST" if shows_form else request.method)]
        headers = {
            header: as_header(request.headers[header][:1024])
            for header in FORWARDED if header in request.headers}
        headers["X-Forwarded-For"] = hops_of(request)
        if request.method in ("HEAD", "OPTIONS") and not shows_form:
            headers["Purpose"] = "preview"
        answer = ask("peek" if looks else "verify", policy, form, headers)
        request.token = inner.token = token_in(answer, spent=not looks)
        if request.token is not None:
            passed[question] = request.token
        return answer

    def decorate(view: Any, may_spend: bool = True) -> Any:
        if inspect.isclass(view):
            look = partial(decorate, may_spend=False)
            return guard_class(view, spend=decorate, look=look)

        @wraps(view)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            if is_of_async_class(view, args):
                return guarded_async(*args, **kwargs)
            request = request_in(*args, *kwargs.values())
            answer = check(request, kwargs, may_spend)
            if request.token is None:
                return private(refusal(request, answer))
            return private(view(*args, **kwargs))

        @wraps(view)
        async def guarded_async(*args: Any, **kwargs: Any) -> HttpResponse:
            request = request_in(*args, *kwargs.values())
            in_thread = sync.sync_to_async(check, thread_sensitive=False)
            answer = await in_thread(request, kwargs, may_spend)
            if request.token is None:
                refuse = sync.sync_to_async(refusal)  # It may use the ORM.
                return private(await refuse(request, answer))
            return private(await view(*args, **kwargs))

        # asgiref's test also knows the view of an async class.
        is_async = getattr(
            sync, "iscoroutinefunction", inspect.iscoroutinefunction)
        return guarded_async if is_async(view) else guarded

    return cast(Callable[[View], View], decorate)


def as_header(text: str) -> str:
    return re.sub(r"[^ -~]", "?", text)


def hops_of(request: HttpRequest) -> str:
    """List the addresses from which the audit log takes the client's."""
    hops = (request.headers.get("X-Forwarded-For"),
            request.META.get("REMOTE_ADDR"))
    return as_header(", ".join(hop for hop in hops if hop)[-1024:])


def request_in(*arguments: Any) -> HttpRequest:
    """Find the request, which in a method comes after self."""
    return next(found for found in arguments if hasattr(found, "META"))


def is_of_async_class(view: Any, args: tuple[Any, ...]) -> bool:
    """Recognise dispatch, a plain function that may return a coroutine."""
    bound = getattr(view, "func", None)  # by method_decorator
    owners = (getattr(bound, "__self__", None), *args[:1])
    return any(getattr(owner, "view_is_async", False) for owner in owners)


def token_in(answer: Answer, spent: bool) -> Optional[Token]:
    """Return None for anything but the sidecar's own word that it passed."""
    try:
        body = json.loads(answer.body)
        if answer.status != 200 or body["result"] != "ok":
            return None
        return Token(
            body["policy"], body["token_id"], body["subject"],
            body["payload"], spent, body.get("receipt", ""))
    except (ValueError, KeyError, TypeError):
        return None


def private(response: HttpResponse) -> HttpResponse:
    """Keep the page out of caches, and its URL from other sites."""
    for name, _ in list(response.items()):
        if FOR_CACHES.fullmatch(name):
            del response[name]
    # Before Django 6.0, its own cache heeds only "private".
    response["Cache-Control"] = "private, no-store"
    response["Referrer-Policy"] = "same-origin"
    return response
