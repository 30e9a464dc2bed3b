from django.db import models


class Event(models.Model):
    """Something that a link or a call did. The home page lists these."""

    at: models.DateTimeField = models.DateTimeField(auto_now_add=True)
    text: models.TextField = models.TextField()
