"""The one view that asks oncegate itself, with the Django package.

It needs neither the proxy nor a gateway, and they leave its link alone.
"""
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from oncegate_django import single_use

from .models import Event


@single_use("invite", spend_on="submit")
def accept(request: HttpRequest, token: str) -> HttpResponse:
    if request.method != "POST":
        return render(request, "invitation.html")
    if not request.POST.get("name", "").strip():
        request.token.release()
        return render(request, "invitation.html", {"error": "Give a name."})
    Event.objects.create(text="The invitation was accepted.")
    return redirect("/")


def mend(request: HttpRequest, token: str) -> HttpResponse:
    return redirect(accept, token=token)
