"""The package's exceptions and warnings."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class ModelError(ValueError):
    """Bad input: the message names the argument, constraint or line, and what to change."""


class CasadiError(ModelError, RuntimeError):
    """Bad input to a name of CasADi's own, whose callers catch RuntimeError."""


class DerivativeWarning(RuntimeWarning):
    """A derivative was asked for where the solution may have none."""


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    known = sorted(choices)
    nearest = difflib.get_close_matches(str(word), known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(map(repr, known))}."


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def warn_caller(message: str) -> None:
    """Warns at the nearest line outside this package and CasADi, however many of their frames lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and package_of(frame) in ("casadi", __package__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
