"""CasADi's own C, for Functions that are not plain arithmetic, made private to one translation unit."""

from __future__ import annotations

import re

import casadi as ca

from ..errors import ModelError
from ..model.expressions import callees

_ADVICE = "Write that part as plain expressions (for an integrator, as Runge-Kutta steps), or solve it without C."
_INTEGRATORS = {"CvodesInterface": "CVODES", "IdasInterface": "IDAS"}
_PLAIN_HEADERS = {"math.h", "float.h", "limits.h", "stddef.h", "string.h"}
# CasADi pastes the names of inputs and the messages of assertions into comments as they are.
_USER_COMMENTS = re.compile(
    r"^/\* \w+:\(.*?\*/\n(?=static int casadi_f\d+\()|(?<=!=1\.\) \{\n) */\*.*?\*/\n(?= *return 1;)", re.M | re.S
)
# CasADi 3.8 runs a map over threads through macros, which it defines for several libraries. Ours run the parts in turn.
_THREAD_MACROS = re.compile(r"^#ifndef CASADI_THREAD_TYPE\n.*?^#if CASADI_THREAD_TYPE == .*?^#endif\n", re.M | re.S)
_IN_TURN = """#define CASADI_THREAD_TYPE 0
#define CASADI_THREAD_HANDLE int
#define CASADI_THREAD_CREATE(thread, work, argument) ((thread) = work(argument))
#define CASADI_THREAD_JOIN(thread) (void)(thread)
#define CASADI_THREAD_WORKER_RETURN int
#define CASADI_THREAD_WORKER_ARG void *
#define CASADI_THREAD_RETURN_VALUE 0
"""
_EXTERNAL_DEFINITION = re.compile(r"^(?!static|typedef|struct \w+ \{)(?=\w[\w *]*\([^;{]*\) *\{)", re.M)
_MUTABLE_STATIC = re.compile(r"^ *static (?!const)[^(\n]*[=;]", re.M)


def refuse_foreign_code(function: ca.Function) -> None:
    """Raises if `function` calls Python or another library."""
    for inner in callees(function):
        if inner.class_name() == "CallbackInternal":
            raise _no_c_form(f"it calls the Python Callback {inner.name()!r}")
        if inner.class_name().endswith("External"):
            raise _no_c_form(f"it calls the external Function {inner.name()!r}, whose source is not known")
        if inner.class_name() in _INTEGRATORS:
            raise _no_c_form(f"it calls the {_INTEGRATORS[inner.class_name()]} integrator {inner.name()!r}")


def casadi_code(functions: list[ca.Function], prefix: str = "scp_casadi") -> str:
    """Static C functions with the names of `functions`, and CasADi's calling convention."""
    generator = ca.CodeGenerator(prefix, {"verbose": False, "with_export": False})
    try:
        for function in functions:
            generator.add(function)
        source = _THREAD_MACROS.sub(_IN_TURN, _USER_COMMENTS.sub("", generator.dump()))
    except RuntimeError as error:
        raise _no_c_form(f"CasADi cannot generate it ({' '.join(str(error).split())[-300:]})") from None
    if headers := set(re.findall(r'^ *#include [<"](.*)[>"]', source, re.M)) - _PLAIN_HEADERS:
        raise _no_c_form(
            "it prints or calls another solver, for which CasADi's code needs " + ", ".join(sorted(headers))
        )
    if found := re.search(r"^ *#error (.*)", source, re.M):
        raise _no_c_form(f"CasADi cannot generate it ({found[1]})")
    if re.search(r"\berfinv\(", source):
        raise _no_c_form("it uses erfinv, which C lacks")
    if _MUTABLE_STATIC.search(source):
        raise _no_c_form("CasADi's code for it keeps global state")
    return _EXTERNAL_DEFINITION.sub("static ", re.sub(r"^ *#pragma omp.*\n", "", source, flags=re.M))


def _no_c_form(reason: str) -> ModelError:
    return ModelError(f"The model has no C form, which `generate` and `jit=True` need: {reason}. {_ADVICE}")
