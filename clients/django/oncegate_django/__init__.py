"""Make a view's signed link single-use, with the oncegate sidecar."""
from .decorator import single_use
from .links import sign, signed_link
from .token import Token

__all__ = ["Token", "sign", "signed_link", "single_use"]
