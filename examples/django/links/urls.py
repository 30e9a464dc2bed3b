from django.urls import URLPattern, path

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
]
