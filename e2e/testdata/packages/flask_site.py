"""A site with Flask-Security as it comes, for gunicorn.

FOLDER is for the database.
The routes under /test/ stand in for a person's mailbox.
"""
import os
import re
import secrets
import time
from typing import Any
from unittest import mock

import flask_security
from flask import Flask, request
from flask_mail import Mail, email_dispatched
from flask_security.models import fsqla_v3
from flask_sqlalchemy import SQLAlchemy

application = Flask(__name__)
application.config.update(
    SECRET_KEY="predictable-secret",
    SQLALCHEMY_DATABASE_URI=f"sqlite:///{os.environ['FOLDER']}/db?timeout=60",
    SECURITY_PASSWORD_SALT="salt",
    SECURITY_RECOVERABLE=True,
    SECURITY_CONFIRMABLE=True,
    SECURITY_EMAIL_VALIDATOR_ARGS={"check_deliverability": False},
    MAIL_SUPPRESS_SEND=True,
)
db: Any = SQLAlchemy(application)
fsqla_v3.FsModels.set_db_info(db)


class Role(db.Model, fsqla_v3.FsRoleMixin):
    pass


class User(db.Model, fsqla_v3.FsUserMixin):
    pass


Mail(application)
users = flask_security.SQLAlchemyUserDatastore(db, User, Role)
flask_security.Security(application, users)
with application.app_context():
    db.create_all()
actions: list[str] = []
outbox: list[Any] = []


@flask_security.password_reset.connect
@flask_security.user_confirmed.connect
def note_action(_: Flask, user: User) -> None:
    actions.append(user.email)


@email_dispatched.connect
def note_mail(message: Any, **_: Any) -> None:
    outbox.append(message)


@application.get("/test/link")
def new_link() -> dict[str, str]:
    email = secrets.token_hex(8) + "@example.com"
    is_reset = request.args["kind"] == "reset"
    user = users.create_user(email=email)
    if is_reset:
        user.confirmed_at = user.create_datetime or db.func.now()
    db.session.commit()

    age = 8 * 86400 if "expired" in request.args else 0
    with mock.patch("itsdangerous.TimestampSigner.get_timestamp",
                    return_value=int(time.time()) - age):
        if is_reset:
            flask_security.recoverable.send_reset_password_instructions(user)
        else:
            flask_security.confirmable.send_confirmation_instructions(user)
    link = re.findall(r"http://[^/\s]+(/\S+)", outbox[-1].body)[0]
    return {"link": link, "user": email}


@application.get("/test/actions")
def count_actions() -> str:
    return str(actions.count(request.args["user"]))


@application.get("/")
def home() -> str:
    return f"Flask-Security {flask_security.__version__}"
