"""Guard a view class as late as is safe.

A class may turn a request away before its handler runs: to the login page,
or with a 405. That must not cost the link.
"""
from typing import Any, Callable

Decorator = Callable[[Any], Any]

BASE: str = "django.views.generic.base"
MIXINS: str = "django.contrib.auth.mixins"
# These modules may run the site's tests of who may come in.
TESTING: frozenset[str] = frozenset({
    MIXINS, "rest_framework.views", "rest_framework.viewsets"})
# These run before the handler or in its place, so the site's own may act.
AROUND_HANDLER: frozenset[str] = frozenset({
    "as_view", "__init__", "setup", "dispatch", "initial",
    "http_method_not_allowed", "handle_no_permission"})


def guard_class(view: Any, spend: Decorator, look: Decorator) -> Any:
    """Change the class, and so its subclasses too."""
    as_view = view.as_view.__func__

    def guarded_as_view(cls: type, *args: Any, **options: Any) -> Any:
        function = as_view(cls, *args, **options)
        modules = modules_around_handler(cls.__mro__)
        in_front = modules_around_handler(
            cls.__mro__[:cls.__mro__.index(view)])
        is_known = modules - TESTING - {__name__} == {BASE}
        # Only these two are sure to call the dispatch below.
        if not is_known or not in_front <= {MIXINS, __name__}:
            return spend(function)
        if modules & TESTING:
            return look(function)  # A test may read request.token.
        return function

    def dispatch(self: Any, request: Any, *args: Any, **kwargs: Any) -> Any:
        method = request.method.lower()
        if method in self.http_method_names and hasattr(self, method):
            setattr(self, method, spend(getattr(self, method)))
        return super(view, self).dispatch(request, *args, **kwargs)

    if modules_around_handler((view,)):
        view.as_view = classmethod(
            lambda *args, **options: spend(as_view(*args, **options)))
    else:
        view.as_view = classmethod(guarded_as_view)
        view.dispatch = dispatch
    return view


def modules_around_handler(classes: tuple[type, ...]) -> set[str]:
    """Say whose code runs between a request and its handler."""
    return {
        module_of(getattr(member, "__func__", member))
        for owner in classes if owner is not object
        for name, member in vars(owner).items()
        # A form's view has a dict that is called initial.
        if name in AROUND_HANDLER and not isinstance(member, dict)}


def module_of(function: Any) -> str:
    """Return "" for a decorator, which has the module of what it wraps."""
    if hasattr(function, "__wrapped__"):
        return ""
    return getattr(function, "__module__", "")
