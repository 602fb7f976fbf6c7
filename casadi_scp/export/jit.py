"""`jit=True`: the model's derivatives as a shared library."""

from __future__ import annotations

import ctypes
import os
import platform
import shlex
import sys
import tempfile
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ..errors import ModelError
from ..model.model import SYMBOLIC_WORK, Model
from ..routes.native.binding import CompiledModel
from . import c_text, cache
from .compiler import find_compiler
from .model_code import CHAIN, SECANTS, model_code, passes_for_c


def compile_model(model: Model) -> CompiledModel:
    """Loads the model's library from the cache, where it is first built if need be."""
    compiler = find_compiler("jit=True", "leave out jit=True")
    key, folder = _key(model, compiler.command), cache.cache_folder()
    for path in cache.entries(folder, key):
        with suppress(OSError):  # built on a machine with another C library
            return _load(path)
    code = model_code(model)
    try:
        with tempfile.TemporaryDirectory(prefix="build-", dir=folder) as build:
            source = c_text.render("jit.c", source=code.source, reals=code.reals, indices=code.indices)
            Path(build, "model.c").write_text(source, encoding="utf-8")
            return _load(cache.store(folder, key, compiler.build("model.c", Path(build))))
    except OSError as error:
        raise ModelError(
            f"jit=True could not build or load a library in {str(folder)!r}: {error}. "
            f"Check the compiler {shlex.join(compiler.command)}, or set {cache.VARIABLE} to another folder."
        ) from error


def _key(model: Model, compiler: list[str]) -> str:
    """Covers all that the library depends on, and costs far less than writing its source."""
    with SYMBOLIC_WORK:
        content = [*map(_content, passes_for_c(model)), _content(model.derivatives().secants)]
    writers = sorted([*Path(__file__).parent.glob("*.py"), *c_text.TEMPLATES.glob("*.in"), CHAIN, SECANTS])
    program = os.stat(compiler[0])
    tools = ca.__version__, sys.platform, platform.machine(), compiler, program.st_size, program.st_mtime_ns
    parts = [repr(tools).encode(), *map(str.encode, content), *(path.read_bytes() for path in writers)]
    return cache.digest("".join(map(cache.digest, parts)).encode())


def _content(value: Any) -> str:
    """A digest of a pass, or of any of its parts."""
    if isinstance(value, np.ndarray):
        return cache.digest(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    if is_dataclass(value) or isinstance(value, list | tuple):
        parts = value if isinstance(value, list | tuple) else [getattr(value, field.name) for field in fields(value)]
        return cache.digest(" ".join(map(_content, parts)).encode())
    return cache.digest((value.serialize() if isinstance(value, ca.Function) else repr(value)).encode())


def _load(path: Path) -> CompiledModel:
    library = ctypes.CDLL(str(path))
    library.scratch_bytes.restype = ctypes.c_size_t
    return CompiledModel(ctypes.cast(library.evaluate, ctypes.c_void_p).value or 0, library.scratch_bytes(), library)
