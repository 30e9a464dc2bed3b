from django.http import HttpRequest, HttpResponse
from django.template import TemplateDoesNotExist, loader

from .sidecar import Answer, logger

RELAYED: tuple[str, ...] = (
    "content-type", "content-language", "content-security-policy",
    "www-authenticate", "x-frame-options")


def refusal(request: HttpRequest, answer: Answer) -> HttpResponse:
    """Show the site's own page if it has one, or else the sidecar's."""
    result = answer.headers.get("x-token-result")
    if result is None or answer.status not in (401, 403, 503):
        if answer.status:
            logger.error(
                "oncegate answered %d: check ONCEGATE_URL and the policy",
                answer.status)
        result, answer = "store_unavailable", Answer(
            503, {"content-type": "text/plain; charset=utf-8"},
            b"This link cannot be checked right now. Try again in a moment.\n")
    # An office suite opens the browser only after a 200.
    status = int(answer.headers.get("x-token-client-status", answer.status))
    reference = answer.headers.get("x-token-decision", "")
    try:
        template = loader.get_template("oncegate/refusal.html")
    except TemplateDoesNotExist:
        response = HttpResponse(answer.body, status=status)
        for name in RELAYED:
            if name in answer.headers:
                response[name] = answer.headers[name]
    else:
        context = {"result": result, "status": status, "reference": reference}
        page = template.render(context, request)
        response = HttpResponse(page, status=status)
    response["X-Token-Result"] = result
    if reference:
        response["X-Token-Decision"] = reference
    # Django would log the path, which may hold a token that is still unspent.
    response._has_been_logged = True
    logger.info("A link was refused: %s", result)
    return response
