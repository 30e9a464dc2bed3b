"""Ordinary views with signed links. They know nothing of oncegate.

Without it, each link works again and again until it expires.
"""
import secrets

from django.contrib.auth import login
from django.contrib.auth.forms import SetPasswordForm
from django.contrib.auth.models import User
from django.contrib.auth.tokens import default_token_generator
from django.core import signing
from django.core.exceptions import PermissionDenied
from django.db.models.signals import post_save
from django.dispatch import receiver
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils.http import urlsafe_base64_encode

from .models import Event


def sign(user: User, salt: str, **fields: str) -> str:
    payload = {"user_id": user.pk, "nonce": secrets.token_urlsafe(12)}
    return signing.dumps({**payload, **fields}, salt=salt)


def user_of(token: str, salt: str) -> User:
    try:
        payload = signing.loads(token, salt=salt, max_age=1800)
    except signing.BadSignature as error:
        raise PermissionDenied from error
    return User.objects.get(pk=payload["user_id"])


def own_reset_link() -> str:
    """Make a new user, since one user's links of one second are equal."""
    user = User.objects.create(username="guest-" + secrets.token_hex(8))
    uid = urlsafe_base64_encode(str(user.pk).encode())
    token = default_token_generator.make_token(user)
    return reverse("password_reset_confirm", args=[uid, token])


@receiver(post_save, sender=User)
def note_own_reset(instance: User, created: bool, **_: object) -> None:
    if instance.username.startswith("guest-") and not created:
        Event.objects.create(text="The built-in reset set a password.")


def home(request: HttpRequest) -> HttpResponse:
    """Show the links that a real site would send by mail."""
    user, _ = User.objects.get_or_create(username="demo")
    return render(request, "home.html", {
        "reset": sign(user, "reset"),
        "own_reset": own_reset_link(),
        "signin": sign(user, "signin"),
        "activate": sign(user, "activate"),
        "download": sign(user, "download", path="/files/report.txt"),
        "invite": sign(user, "invite"),
        "site": request.build_absolute_uri("/"),
        "visitor": request.user,
        "events": Event.objects.order_by("-pk"),
    })


def reset(request: HttpRequest) -> HttpResponse:
    user = user_of(request.GET.get("token", ""), "reset")
    sent = request.POST if request.method == "POST" else None
    form = SetPasswordForm(user, sent)
    if form.is_valid():
        form.save()
        Event.objects.create(text="The password was changed.")
        return redirect("/")
    return render(request, "reset.html", {"form": form})


def signin(request: HttpRequest) -> HttpResponse:
    login(request, user_of(request.GET.get("token", ""), "signin"))
    Event.objects.create(text="Someone signed in.")
    return redirect("/")


def activate(request: HttpRequest, token: str) -> HttpResponse:
    user = user_of(token, "activate")
    user.is_active = True
    user.save()
    Event.objects.create(text="The account was activated.")
    return redirect("/activate/complete/")


def activated(request: HttpRequest) -> HttpResponse:
    return render(request, "activated.html")


def download(request: HttpRequest) -> HttpResponse:
    user = user_of(request.GET.get("token", ""), "download")
    return HttpResponse(f"The report for {user}.\n", headers={
        "Content-Type": "text/plain",
        "Content-Disposition": 'attachment; filename="report.txt"',
    })
