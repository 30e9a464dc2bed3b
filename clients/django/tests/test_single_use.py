"""Run with oncegate on PATH: python -m unittest discover -s tests"""
import socket
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import django
from django.conf import settings
from django.http import JsonResponse
from django.test import AsyncClient, Client, SimpleTestCase, override_settings
from django.urls import path
from django.utils.decorators import method_decorator
from django.views import View
from django.views.decorators.cache import cache_page
from django.views.generic import FormView

from oncegate_django import sign, signed_link, single_use
from oncegate_django.refusal import refusal
from oncegate_django.sidecar import Answer
from oncegate_django.testing import running_sidecar

settings.configure(
    SECRET_KEY="a #secret: 'é' 😀", ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"],
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth"],
    MIDDLEWARE=[__name__ + ".sign_in"],
    REST_FRAMEWORK={"DEFAULT_AUTHENTICATION_CLASSES": []},
    LOGGING={
        "version": 1, "disable_existing_loggers": False,
        "loggers": {"django": {"level": "CRITICAL"}}})
django.setup()

# These two need the settings.
from django.contrib.auth import mixins  # noqa: E402
from rest_framework import permissions, views, viewsets  # noqa: E402

POLICIES = {
    "link": {"salt": "link", "help_url": "/help/"},
    "form": {"salt": "form", "release_on": ["asked"], "method_field": "m"},
    "file": {"salt": "file", "path_field": "path"},
}
visits = []


def sign_in(get_response):
    def middleware(request):
        request.user = SimpleNamespace(
            is_authenticated="HTTP_USER" in request.META)
        return get_response(request)
    return middleware


def show(request, **arguments):
    visits.append(request)
    token = request.token
    released = "fail" in request.GET and token.release()
    return JsonResponse({
        "subject": token.subject, "payload": token.payload,
        "spent": token.spent, "released": released})


@single_use("form")
async def asynchronous(request):
    if "fail" in request.GET:
        await request.token.arelease()
    return JsonResponse({})


@single_use("link")
class Decorated(View):
    def get(self, request):
        return show(request)


class Inherited(Decorated):
    pass


@single_use("link")
class Twice(Decorated):
    pass


@method_decorator(single_use("link"), name="dispatch")
class Dispatched(View):
    def get(self, request):
        return show(request)


class WithMethod(View):
    @single_use("link")
    def get(self, request):
        return show(request)


@single_use("link")
class Asynchronous(View):
    async def get(self, request):
        return JsonResponse({})


@method_decorator(single_use("link"), name="dispatch")
class AsyncDispatched(View):
    async def get(self, request):
        return JsonResponse({})


@single_use("link")
class SignedIn(mixins.LoginRequiredMixin, View):
    def get(self, request):
        return show(request)


class SignedInLater(mixins.LoginRequiredMixin, Decorated):
    pass


@single_use("link")
class Owned(mixins.UserPassesTestMixin, View):
    def test_func(self):
        return self.request.token.subject == self.request.META.get("HTTP_USER")

    def get(self, request):
        return show(request)


class HasUser(permissions.BasePermission):
    def has_permission(self, request, view):
        return "HTTP_USER" in request.META


@single_use("link")
class Permitted(views.APIView):
    permission_classes = [HasUser]

    def get(self, request):
        return show(request)


@single_use("link")
class Listed(viewsets.ViewSet):
    def list(self, request):
        return show(request)


@single_use("link")
class OnlyPosts(View):
    def post(self, request):
        return show(request)


@single_use("link")
class ActsInDispatch(View):
    def dispatch(self, request):
        return show(request)


class ActsInDispatchLater(Decorated):
    def dispatch(self, request):
        return show(request)


class SkipsTheBase(views.APIView, Decorated):
    pass


@single_use("link")
class ActsInAsView(View):
    @classmethod
    def as_view(cls):
        return show


@single_use("link")
class ActsOnAnyMethod(View):
    def http_method_not_allowed(self, request):
        return show(request)


@single_use("link")
class ActsWhenSignedOut(mixins.LoginRequiredMixin, View):
    def handle_no_permission(self):
        return show(self.request)


@single_use("link")
class SignedInForm(mixins.LoginRequiredMixin, FormView):
    initial = {}

    def get(self, request):
        return show(request)


def acting(view):
    return show


@method_decorator(acting, name="dispatch")
class ActsInDecorator(Decorated):
    pass


def cacheable(request):
    response = show(request)
    for name in ("CDN-Cache-Control", "Surrogate-Control", "X-Accel-Expires"):
        response[name] = "max-age=600"
    return response


urlpatterns = [
    path("cached/", cache_page(600)(single_use("link")(cacheable))),
    path("Listed", Listed.as_view({"get": "list"})),
    path("link/", single_use("link")(show)),
    path("link/<token>/", single_use("link")(show)),
    path("key/", single_use("link", name="key")(show)),
    path("form/", single_use("form", spend_on="submit")(show)),
    path("file/<name>", single_use("file")(show)),
    path("none/", single_use("none")(show)),
    path("async/", asynchronous),
] + [
    path(view.__name__, view.as_view())
    for view in (
        Decorated, Inherited, Twice, Dispatched, WithMethod,
        Asynchronous, AsyncDispatched, SignedIn, SignedInLater, Owned,
        Permitted, OnlyPosts, ActsInDispatch, ActsInDispatchLater,
        ActsInDecorator, SkipsTheBase, ActsInAsView, ActsOnAnyMethod,
        ActsWhenSignedOut, SignedInForm)]


def link(url="/link/", salt="link", **fields):
    return signed_link(url, {"user_id": 7, **fields}, salt=salt)


class SingleUse(SimpleTestCase):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.stack = ExitStack()
        cls.stack.enter_context(running_sidecar(POLICIES))

    @classmethod
    def tearDownClass(cls):
        cls.stack.close()
        super().tearDownClass()

    def setUp(self):
        visits.clear()

    def statuses(self, url, *methods, **headers):
        return [
            self.client.generic(method, url, **headers).status_code
            for method in methods]

    def test_every_kind_of_view_passes_once(self):
        urls = [
            link(), f"/link/{sign({}, salt='link')}/",
            signed_link("/key/?a=1#b", {}, salt="link", name="key"),
            link("/Decorated"), link("/Inherited"), link("/Dispatched"),
            link("/WithMethod"), link("/async/", "form", m="GET"),
            link() + ").Thanks", link("/Twice"), link("/Listed"),
            link("/ActsInDispatch"), link("/ActsInDispatchLater"),
            link("/ActsInDecorator"), link("/SkipsTheBase"),
            link("/ActsInAsView"), link("/ActsOnAnyMethod"),
            link("/ActsWhenSignedOut")]
        if django.VERSION >= (4, 1):
            urls += [link("/Asynchronous"), link("/AsyncDispatched")]
        for url in urls:
            with self.subTest(url):
                self.assertEqual(self.statuses(url, "GET", "GET"), [200, 403])

    def test_the_view_gets_the_token(self):
        response = self.client.get(link(n=2**70))
        self.assertEqual(response.json()["subject"], "7")
        self.assertEqual(response.json()["payload"]["n"], 2**70)
        self.assertEqual(response["Cache-Control"], "private, no-store")
        self.assertEqual(response["Referrer-Policy"], "same-origin")

    def test_no_cache_keeps_the_page(self):
        url = link("/cached/")
        names = " ".join(name for name, _ in self.client.get(url).items())
        self.assertNotRegex(names, "CDN|Surrogate|Accel")
        self.assertEqual(self.statuses(url, "GET"), [403])

    def test_a_class_that_turns_a_request_away_spends_nothing(self):
        for name, status in (
            ("SignedIn", 302), ("SignedInLater", 302), ("Owned", 302),
            ("SignedInForm", 302), ("Permitted", 403),
        ):
            with self.subTest(name):
                url = link("/" + name)
                self.assertEqual(self.statuses(url, "GET"), [status])
                self.assertEqual(
                    self.statuses(url, "GET", "GET", HTTP_USER="7"),
                    [200, 403])
                self.assertTrue(visits[-1].token.spent)
        self.assertEqual(
            self.statuses(link("/OnlyPosts"), "GET", "PUT", "POST", "POST"),
            [405, 405, 200, 403])

    def test_one_of_a_race_passes(self):
        url = link()
        with ThreadPoolExecutor(8) as pool:
            statuses = pool.map(
                lambda _: Client().get(url).status_code, range(16))
        self.assertEqual(sorted(statuses), [200] + [403] * 15)

    def test_no_header_stands_in_for_a_token(self):
        forged = {
            "HTTP_X_TOKEN_RESULT": "ok", "HTTP_X_TOKEN_SUBJECT": "1",
            "HTTP_USER_AGENT": "é😀\r\nA: b"}
        for url in ("/link/", link(salt="other"), link() + "&token=another"):
            self.assertEqual(self.statuses(url, "GET", **forged), [401])
        self.assertEqual(visits, [])

    def test_a_probe_spends_nothing(self):
        url = link()
        self.assertEqual(self.statuses(url, "HEAD", "OPTIONS"), [403, 403])
        for status, headers in (
            (403, {"HTTP_SEC_PURPOSE": "prefetch"}),
            (403, {"HTTP_X_SEC_PURPOSE": "prefetch"}),
            (403, {"HTTP_USER_AGENT": "Slackbot 1.0"}),
            (200, {"HTTP_USER_AGENT": "Mozilla/4.0 (compatible; ms-office)"}),
        ):
            self.assertEqual(self.statuses(url, "GET", **headers), [status])
        self.assertEqual(visits, [])
        self.assertEqual(self.statuses(url, "GET"), [200])

    def test_a_form_is_shown_fails_and_then_succeeds(self):
        url = link("/form/", "form", m="POST")
        self.assertFalse(self.client.get(url).json()["spent"])
        self.assertEqual(self.statuses(url, "HEAD", "PUT"), [200, 403])
        self.assertTrue(self.client.post(url + "&fail").json()["released"])
        self.assertEqual(
            self.statuses(url, "POST", "POST", "GET"), [200, 403, 403])
        self.assertNotIn(visits[-1].token.receipt, repr(visits[-1].token))

    async def test_an_async_view_releases(self):
        url, client = link("/async/", "form", m="GET"), AsyncClient()
        statuses = [
            (await client.get(u)).status_code
            for u in (url + "&fail", url, url)]
        self.assertEqual(statuses, [200, 200, 403])

    def test_a_release_that_the_policy_does_not_allow(self):
        with self.assertLogs("oncegate") as log:
            response = self.client.get(link() + "&fail")
        self.assertFalse(response.json()["released"])
        self.assertIn("release_on: [asked]", log.output[0])

    def test_a_refusal_logs_no_path(self):
        token = sign({}, salt="link")
        with self.assertLogs("django.request") as log:
            self.client.head(f"/link/{token}/")
            self.client.get("/no-such-page")
        self.assertNotIn(token, "".join(log.output))

    def test_path_field(self):
        url = link("/file/a%20é", "file", path="/file/a é")
        self.assertEqual(self.statuses(url.replace("é", "b"), "GET"), [403])
        self.assertEqual(self.statuses(url, "GET"), [200])

    def test_the_page_of_a_refusal(self):
        response = self.client.get(
            "/link/", HTTP_ACCEPT="text/html", HTTP_ACCEPT_LANGUAGE="fr")
        self.assertContains(response, "incomplet", status_code=401)
        self.assertContains(response, 'href="/help/"', status_code=401)
        loader = ("django.template.loaders.locmem.Loader", {
            "oncegate/refusal.html":
                "Our own {{ result }} {{ status }} {{ reference }}"})
        with override_settings(TEMPLATES=[{
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "OPTIONS": {"loaders": [loader]},
        }]):
            self.assertContains(
                self.client.get("/link/"), "own missing 401", status_code=401)
            logged = {"x-token-result": "expired", "x-token-decision": "5d0c"}
            self.assertContains(
                refusal(response.wsgi_request, Answer(401, logged, b"")),
                "own expired 401 5d0c", status_code=401)

    def test_it_fails_closed(self):
        class Agreeable(BaseHTTPRequestHandler):
            def do_POST(self):
                self.wfile.write(b'HTTP/1.0 200 OK\r\n\r\n{"result": "ok"}')

        def expect_503(url, server):
            address = "http://127.0.0.1:%d" % server.getsockname()[1]
            with override_settings(ONCEGATE_URL=address, ONCEGATE_TIMEOUT=1):
                self.assertEqual(self.statuses(url, "GET"), [503])

        url = link()
        with self.assertLogs("oncegate") as log:
            self.assertEqual(self.statuses(link("/none/"), "GET"), [503])
            with socket.socket() as server:
                server.bind(("127.0.0.1", 0))
                expect_503(url, server)
                server.listen()  # and never answers
                expect_503(url, server)
            with HTTPServer(("127.0.0.1", 0), Agreeable) as other:
                threading.Thread(target=other.handle_request).start()
                expect_503(url, other.socket)
        self.assertEqual(visits, [])
        self.assertNotIn(url[-20:], "".join(log.output))


class Mistakes(unittest.TestCase):
    def test_they_are_named(self):
        with self.assertRaisesRegex(TypeError, "Name the policy"):
            single_use(show)
        with self.assertRaisesRegex(ValueError, "spend_on"):
            single_use(spend_on="confirm")
        with self.assertRaisesRegex(RuntimeError, "did you mean salt"):
            with running_sidecar({"a": {"slat": "a"}}):
                pass
        with override_settings(ONCEGATE_PROGRAM="/no/such/program"):
            with self.assertRaisesRegex(RuntimeError, "is not installed"):
                with running_sidecar({}):
                    pass
