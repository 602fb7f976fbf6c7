"""What CasADi tells only through its serialisation. The format is not promised, so every reading is checked."""

from __future__ import annotations

import re
from functools import cache

import casadi as ca
import numpy as np


def serialised(function: ca.Function) -> bytes | None:
    """The bytes, each of which CasADi writes as two letters. None if it cannot, or does so in another way."""
    try:
        text = function.serialize().encode()
    except RuntimeError:  # a Callback in it, or in one of its derivatives
        return None
    if len(text) % 2:
        return None
    # The letters a to p stand for the low four bits of a byte, and then for the high four.
    pairs = np.frombuffer(text, dtype="<u2") - int.from_bytes(b"aa", "little")
    if np.bitwise_or.reduce(pairs) & 0xF0F0:
        return None
    pairs |= pairs >> 4
    content = pairs.astype(np.uint8).tobytes()
    return content if function.name().encode() in content else None


def may_have_own_derivatives(function: ca.Function) -> bool:
    """False only if the user is known to have given it none, by `custom_jacobian` or `cache`."""
    return not _shows_own_derivatives() or _lists_derivatives(function) is not False


def _lists_derivatives(function: ca.Function) -> bool | None:
    """Of the derivatives in its cache, those that the user gave are serialised. None if it cannot be serialised.

    Derivatives that CasADi made are only in the cache, as are its maps.
    """
    names = [name for name in function.cache() if not re.fullmatch(rf"map\d+_{re.escape(function.name())}", name)]
    if not names:
        return False
    content = serialised(function)
    return None if content is None else any(name.encode() in content for name in names)


@cache
def _shows_own_derivatives() -> bool:
    """Whether this CasADi lets `_lists_derivatives` see both ways of giving one."""
    a, value = ca.SX.sym("a"), ca.SX.sym("value")
    rule = ca.Function("jac_probe", [a, value], [a])
    options = {"custom_jacobian": rule}, {"cache": {"jac_probe": rule}}
    return all(_lists_derivatives(ca.Function("probe", [a], [a], given)) is not False for given in options)
