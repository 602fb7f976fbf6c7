"""The compiled runtime, which an installation without a C compiler lacks."""

from __future__ import annotations

import importlib.util
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

MISSING = "the C library of casadi_scp was not built. Install a C compiler and Python's headers, then reinstall."

_PACKAGE = Path(__file__).parents[1]


def _c_sources(package: Path) -> list[bytes]:
    return [file.read_bytes() for file in sorted(package.rglob("*.[ch]"))]


def _installed_twins() -> list[str]:
    """In a clone, Python imports the unbuilt tree before the installed copy. That copy's library fits if its C does."""
    copies = [copy for entry in sys.path if (copy := Path(entry, _PACKAGE.name)).is_dir()]
    return [str(copy / "extension") for copy in copies if _c_sources(copy) == _c_sources(_PACKAGE)]


def _load() -> Any:
    name = f"{__package__}._native"
    spec = importlib.util.find_spec(name) or PathFinder.find_spec(name, _installed_twins())
    try:
        return spec and importlib.util.module_from_spec(spec)
    except ImportError:
        return None


extension: Any = _load()
AVAILABLE = extension is not None
