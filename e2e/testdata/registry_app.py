"""The database method on the real Django: registry_app.py URL TABLE VERB ARGS.

It prints one line for each argument.
"""
import sys
import uuid
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.core import signing
from django.db import connection, models
from django.utils import timezone

URL, TABLE, VERB, *ARGS = sys.argv[1:]
PARTS = urlsplit(URL)
DATABASE: dict[str, Any] = {
    "ENGINE": "django.db.backends.sqlite3", "NAME": PARTS.path,
} if PARTS.scheme == "sqlite" else {
    "ENGINE": "django.db.backends.postgresql", "NAME": PARTS.path[1:],
    "HOST": PARTS.hostname, "PORT": PARTS.port, "USER": PARTS.username,
}
settings.configure(
    SECRET_KEY="predictable-secret", USE_TZ=True,
    DATABASES={"default": DATABASE},
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField")
django.setup()


class User(models.Model):
    class Meta:
        app_label = "links"


class OneTimeToken(models.Model):
    user = models.ForeignKey(User, on_delete=models.CASCADE)
    nonce = models.UUIDField(default=uuid.uuid4, unique=True)
    created_at = models.DateTimeField(auto_now_add=True)
    used = models.BooleanField(default=False)

    class Meta:
        app_label = "links"
        db_table = TABLE


def row_of(token: str) -> Any:
    return OneTimeToken.objects.filter(nonce=signing.loads(token))


def migrate(user_id: str) -> str:
    with connection.schema_editor() as editor:
        editor.create_model(User)
        editor.create_model(OneTimeToken)
    return str(User.objects.create(id=int(user_id)).id)


def issue(user_id: str) -> str:
    row = OneTimeToken.objects.create(user_id=user_id)
    return str(signing.dumps(str(row.nonce)))


def use(token: str) -> str:
    return str(row_of(token).filter(used=False).update(used=True))


def show(token: str) -> str:
    row = row_of(token).get()
    recent = abs(timezone.now() - row.created_at) < timedelta(minutes=5)
    return f"user={row.user.id} used={row.used} recent={recent}"


def backfill(spec: str) -> str:
    """Add rows: COUNT,HOURS_OLD,USED."""
    count, hours, used = map(int, spec.split(","))
    last = OneTimeToken.objects.order_by("id").last()
    OneTimeToken.objects.bulk_create(
        OneTimeToken(user=User.objects.get(), used=bool(used))
        for _ in range(count))
    OneTimeToken.objects.filter(id__gt=last.id).update(
        created_at=timezone.now() - timedelta(hours=hours))
    return str(OneTimeToken.objects.count())


def describe(_: str) -> str:
    with connection.cursor() as cursor:
        look = connection.introspection
        return repr((look.get_table_description(cursor, TABLE),
                     look.get_constraints(cursor, TABLE)))


def execute(sql: str) -> str:
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return str(cursor.fetchone()[0]) if cursor.description else ""


for argument in ARGS:
    print(globals()[VERB](argument))
