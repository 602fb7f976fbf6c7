"""`register` and `unregister`."""

from __future__ import annotations

from ..errors import ModelError
from .by_name import ByName
from .hooks import ACTIVE, Registration


def register(replace: str | None = None) -> Registration:
    """Makes "scp" a plugin of `casadi.nlpsol` and `Opti.solver`. With `replace="ipopt"`, it answers to that name too.

    This lasts until `unregister`, or in a `with` statement until its end.
    """
    if not (replace is None or isinstance(replace, str) and replace == "ipopt"):
        raise ModelError(f"replace must be 'ipopt' or None, but is {replace!r}.")
    names = ["scp", replace] if replace else ["scp"]
    return Registration({name: ByName(name) for name in names})


def unregister() -> None:
    """Undoes every `register`. Functions that were built meanwhile keep working."""
    ACTIVE.clear()
