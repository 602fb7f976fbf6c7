"""Refusing a problem before it exhausts the machine."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from ..errors import ModelError
from .expressions import Indices

_ADDRESSABLE = 8 * 2**31  # the runtime indexes its doubles with 32-bit integers
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_A_VARIABLE, _BYTES_A_ROW, _BYTES_AN_ENTRY = 900, 400, 140  # the peaks of setting up linear programs
_BYTES_A_PAIR = 16  # in the Newton matrix and its factor
_SMALLER_CONES = "Use smaller cones, or let each depend on fewer variables."


def require_memory(size: int, purpose: str, advice: str = _SMALLER_CONES) -> None:
    """Raises unless `size` bytes could be had."""
    if size > 2**27 and size > (limit := _memory_limit()):
        raise ModelError(
            f"The problem is too large: {purpose} would need about {size / 2**30:.3g} GB of memory, and "
            f"{limit / 2**30:.3g} GB is the most available. {advice}"
        )


def require_room_for_model(variables: int, rows: int, entries: int = 0) -> None:
    """CasADi ends the process when it runs out of memory, so this comes before any graph of that size is built."""
    size = _BYTES_A_VARIABLE * variables + _BYTES_A_ROW * rows + _BYTES_AN_ENTRY * entries
    require_memory(size, f"setting up {variables:,} variables and {rows:,} rows", "Use a smaller problem.")


def require_room_for_products(first: Indices, second: Indices) -> None:
    """For products of two affine factors, with these numbers of variables. Each pair has an entry in the Hessian."""
    entries = int((first.astype(int) * second).max(initial=0))
    advice = "Give the long sum a variable of its own, and tie the two by an equation."
    require_memory(_BYTES_A_PAIR * entries, f"a product in f that couples {entries:,} pairs of variables", advice)


def _memory_limit() -> int:
    limits = [_ADDRESSABLE]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    with suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(max(1, address_space - _address_space_in_use()))
    return min(limit for limit in limits if limit > 0)


def _address_space_in_use() -> int:
    with suppress(ValueError, OSError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return 0
