"""Which names a generated solver, its inputs and its outputs may have."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from ..errors import ModelError
from .c_text import TEMPLATES

_LONGEST = 64
_KEYWORDS = """
    alignas alignof and asm auto bool break case catch char class const constexpr continue default delete do double else
    enum explicit export extern false float for friend goto if inline int long mutable namespace new not nullptr
    operator or private protected public register restrict return short signed sizeof static static_assert struct switch
    template this thread_local throw true try typedef typeid typename typeof union unsigned using virtual void volatile
    while xor
"""
# With the folder on the include path, NAME.h would hide the system's header.
_SYSTEM_HEADERS = """
    alloca assert complex ctype dirent dlfcn endian errno fcntl features fenv float inttypes iso646 limits locale malloc
    math memory pthread sched semaphore setjmp signal stdalign stdarg stdatomic stdbit stdbool stdckdint stddef stdint
    stdio stdlib stdnoreturn string strings tgmath threads time uchar unistd wchar wctype windows
"""
# A member's name must also suit C++ and the macros of the usual headers and compilers.
_RESERVED_FOR_MEMBERS = """
    I and_eq bitand bitor char8_t char16_t char32_t co_await co_return co_yield compl complex concept const_cast
    consteval constinit decltype dynamic_cast errno i386 imaginary linux math_errhandling noexcept noreturn not_eq or_eq
    reinterpret_cast requires static_cast stderr stdin stdout unix wchar_t xor_eq
"""


def check_name(name: Any, runtime: Iterable[str], with_ports: bool = False) -> str:
    """`name`, if the files and symbols made from it collide with nothing in C or in the `runtime` sources."""
    problem = _identifier_problem(name)
    if not problem and name.lower() in _SYSTEM_HEADERS.split():
        problem = f"would hide the system's header {name.lower()}.h"
    if not problem and (taken := _public_symbols(name, with_ports) & _identifiers("\n".join(runtime))):
        problem = f"would define {min(taken)}, which the runtime uses"
    if problem:
        raise ModelError(f"name={name!r} {problem}. Choose another, such as 'mpc'.")
    return name


def check_member(name: Any, side: str, runtime: Iterable[str]) -> None:
    """Raises unless `name` can be a member of a structure, which no macro may replace."""
    problem = _identifier_problem(name)
    macros = re.findall(r"^\s*#\s*define (\w+)(?![\w(])", "\n".join(runtime), re.MULTILINE)
    if not problem and name in (*_RESERVED_FOR_MEMBERS.split(), *macros):
        problem = "is a keyword or a macro in C or C++"
    if not problem and re.fullmatch(r"[A-Z]{3}[A-Z0-9_]*|[A-Z]+_[A-Z0-9_]{2,}", name):
        problem = "is all in capitals, as the macros of C's headers are"
    if problem:
        raise ModelError(f"The name {name!r} in {side} {problem}. Choose another, such as 'state'.")


def _identifier_problem(name: object) -> str | None:
    if not isinstance(name, str) or not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{0,{_LONGEST - 1}}}", name):
        return f"is not a C identifier that starts with a letter and has at most {_LONGEST} characters"
    if name in _KEYWORDS.split():
        return "is a keyword of C or C++, not an identifier"
    if re.match(r"(scp|casadi)(_|$)", name, re.IGNORECASE):
        return "has a prefix that the generated code uses for itself"
    return None


def _public_symbols(name: str, with_ports: bool) -> set[str]:
    templates = ["solver.h.in", "ports.h.in"] if with_ports else ["solver.h.in"]
    header = "".join((TEMPLATES / template).read_text(encoding="utf-8") for template in templates)
    suffixes = re.findall(r"\$\{(name|NAME)\}(_\w+)", header)
    return {(name if case == "name" else name.upper()) + suffix for case, suffix in suffixes}


def _identifiers(source: str) -> set[str]:
    return set(re.findall(r"\w+", re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL)))
