"""Guard a view class as late as is safe.

A class may turn a request away before its handler runs: to the login page,
or with a 405. That must not cost the link.
"""
from typing import Any, Callable

Decorator = Callable[[Any], Any]

BASE: str = "django.views.generic.base"
MIXINS: str = "django.contrib.auth.mixins"
REST_FRAMEWORK: str = "rest_framework.views"


def guard_class(view: Any, spend: Decorator, look: Decorator) -> Any:
    """Change the class, and so its subclasses too."""
    as_view = view.as_view.__func__

    def guarded_as_view(cls: type, *args: Any, **options: Any) -> Any:
        function = as_view(cls, *args, **options)
        modules = modules_before_handler(cls.__mro__)
        in_front = modules_before_handler(
            cls.__mro__[:cls.__mro__.index(view)])
        is_known = modules - {MIXINS, REST_FRAMEWORK, __name__} == {BASE}
        # Only these two are sure to call the dispatch below.
        if not is_known or not in_front <= {MIXINS, __name__}:
            return spend(function)  # The site's own dispatch may act.
        if modules & {MIXINS, REST_FRAMEWORK}:
            return look(function)  # A test of access may read request.token.
        return function

    def dispatch(self: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        method = request.method.lower()
        if method in self.http_method_names and hasattr(self, method):
            setattr(self, method, spend(getattr(self, method)))
        return super(view, self).dispatch(request, *args, **kwargs)

    if "dispatch" in vars(view) or "setup" in vars(view):
        view.as_view = classmethod(
            lambda *args, **options: spend(as_view(*args, **options)))
    else:
        view.as_view = classmethod(guarded_as_view)
        view.dispatch = dispatch
    return view


def modules_before_handler(classes: tuple[type, ...]) -> set[str]:
    """Say whose code runs between the request and its handler."""
    return {
        # A decorator copies __module__ from what it wraps, and may act.
        "" if hasattr(method, "__wrapped__") else method.__module__
        for owner in classes
        for name, method in vars(owner).items()
        if name in ("setup", "dispatch")}
