"""A single-page application on Django REST framework, which has a race."""
import time

from django.conf import settings
from django.core import signing
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import path

settings.configure(
    SECRET_KEY="predictable-secret", ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__, REST_FRAMEWORK={"UNAUTHENTICATED_USER": None})
application = get_wsgi_application()

# These need the settings.
from rest_framework import serializers, views  # noqa: E402
from rest_framework.request import Request  # noqa: E402
from rest_framework.response import Response  # noqa: E402

PAGE: str = """<button>Accept</button><script>
const query = new URLSearchParams(location.search);
document.querySelector("button").onclick = async () => {
  const answer = await fetch((query.get("api") || "") + "/api/accept/", {
    method: "POST", headers: {"Content-Type": "application/json"},
    body: JSON.stringify({token: query.get("token")})});
  const body = await answer.json();
  document.body.innerHTML = `<h1>${answer.status} ${body.result}</h1>`;
};
</script>"""
members: list[int] = []


class Invitation(serializers.Serializer):
    token = serializers.CharField()


class Accept(views.APIView):
    @property
    def default_response_headers(self) -> dict[str, str]:
        return {
            "Access-Control-Allow-Origin": "*",
            "Access-Control-Allow-Headers": "Content-Type"}

    def post(self, request: Request) -> Response:
        invitation = Invitation(data=request.data)
        invitation.is_valid(raise_exception=True)
        token = invitation.validated_data["token"]
        user = signing.loads(token, salt="invite")["user_id"]
        if user in members:
            return Response({"result": "member"}, status=409)
        time.sleep(0.5)  # It sends a mail.
        members.append(user)
        return Response({"result": "welcome"})


def page(request: HttpRequest) -> HttpResponse:
    return HttpResponse(PAGE)


urlpatterns = [
    path("", page),
    path("invitation/", page),
    path("api/accept/", Accept.as_view()),
]
