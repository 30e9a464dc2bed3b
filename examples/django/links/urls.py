from django.contrib.auth import views as auth
from django.urls import URLPattern, path, re_path
from django.views.generic import RedirectView

from . import invitations, payments, views

urlpatterns: list[URLPattern] = [
    path("", views.home),
    path("reset/", views.reset),
    path("fr/reset/", views.reset),  # oncegate.yaml does not list this one
    path("signin/", views.signin),
    path("activate/complete/", views.activated),
    path("activate/<token>/", views.activate),
    path("files/report.txt", views.download),
    path("invite/<token>/", invitations.accept),
    # A mail program may join the ) or the comma that follows a link to it.
    re_path(r"^[Ii]nvite/(?P<token>[^/]+)/?", invitations.mend),
    path("api/charges/", payments.charge),
    path("hooks/stripe/", payments.stripe_event),
    # Django's own reset. The home page stands in for the one that sends mail.
    path("accounts/password_reset/", RedirectView.as_view(url="/")),
    path("accounts/reset/<uidb64>/<token>/",
         auth.PasswordResetConfirmView.as_view(template_name="reset.html"),
         name="password_reset_confirm"),
    path("accounts/reset/done/", RedirectView.as_view(url="/"),
         name="password_reset_complete"),
]
