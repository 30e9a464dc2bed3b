"""An ordinary API and a webhook. They know nothing of oncegate.

Without it, each retry charges again, and each duplicate ships again.
"""
import hmac
import json
import time

from django.conf import settings
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST

from .models import Event

API_KEYS: dict[str, str] = {"Bearer key-a": "shop A", "Bearer key-b": "shop B"}


@csrf_exempt
@require_POST
def charge(request: HttpRequest) -> HttpResponse:
    shop = API_KEYS.get(request.headers.get("Authorization", ""))
    if shop is None:
        return JsonResponse({"error": "Unknown API key."}, status=401)
    amount = request.POST.get("amount", "")
    if not (amount.isdecimal() and len(amount) < 10):
        return JsonResponse({"error": "Send an amount."}, status=400)
    event = Event.objects.create(text=f"{amount} was charged for {shop}.")
    answer = {"charge": event.pk, "amount": int(amount)}
    return JsonResponse(answer, status=201)


def is_from_stripe(request: HttpRequest) -> bool:
    header = request.headers.get("Stripe-Signature", "")
    items = dict(item.partition("=")[::2] for item in header.split(","))
    signed_at = items.get("t", "")
    signed = signed_at.encode() + b"." + request.body
    key = settings.STRIPE_WEBHOOK_SECRET.encode()
    signature = hmac.digest(key, signed, "sha256").hex().encode()
    return (hmac.compare_digest(signature, items.get("v1", "").encode())
            and abs(time.time() - int(signed_at)) <= 300)


@csrf_exempt
@require_POST
def stripe_event(request: HttpRequest) -> HttpResponse:
    if not is_from_stripe(request):
        return JsonResponse({"error": "Wrong signature."}, status=400)
    event_id = json.loads(request.body)["id"]
    Event.objects.create(text=f"The order of {event_id} was shipped.")
    return JsonResponse({"shipped": True})
