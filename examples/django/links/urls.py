from django.urls import URLPattern, path, re_path

from . import invitations, views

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
]
