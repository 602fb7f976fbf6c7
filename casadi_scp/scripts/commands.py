"""Runs a script in this process, as `python script.py` would, with a plugin under IPOPT's name.

The plugin stays registered, for the script's threads and exit handlers.
"""

from __future__ import annotations

import builtins
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import casadi as ca

from ..errors import ModelError
from ..plugin import register
from ..plugin.hooks import Registration
from .comparison import Comparison
from .table import table_of

_INTERRUPTED = 130  # what a shell reports for Ctrl-C


def run(script: str, arguments: Sequence[str]) -> int:
    """Returns the script's exit code."""
    source = _source_of(script)
    register(replace="ipopt")
    return _execute(source, script, arguments)


def compare(script: str, arguments: Sequence[str]) -> int:
    """Returns the script's exit code, after writing the table to standard error."""
    source, comparison, stream = _source_of(script), Comparison(), sys.stderr
    if not ca.has_nlpsol("ipopt"):  # which loads it, so that the first solver's set-up does not pay for that
        raise ModelError("This build of CasADi has no IPOPT to compare with.")
    Registration({"ipopt": comparison})
    code = _execute(source, script, arguments)
    with suppress(OSError, ValueError):  # a closed output is the script's own affair
        sys.stdout.flush()
    print(f"\n{table_of(comparison.rows)}", file=stream)
    return code


def _source_of(script: str) -> bytes:
    try:
        return Path(script).read_bytes()
    except OSError as error:
        raise ModelError(f"The script {script!r} cannot be read: {error.strerror}.") from None


def _execute(source: bytes, script: str, arguments: Sequence[str]) -> int:
    sys.modules["__main__"] = main = ModuleType("__main__")
    main.__file__ = path = os.path.abspath(script)
    vars(main)["__builtins__"] = builtins  # where exec would put the module's dict
    sys.argv = [script, *arguments]
    sys.path.insert(0, os.path.dirname(os.path.realpath(script)))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(main))
    except SystemExit as request:
        if request.code is None or isinstance(request.code, int):
            return request.code or 0
        print(request.code, file=sys.stderr)
        return 1
    except BaseException as error:
        trace = error.__traceback__
        while trace and trace.tb_frame.f_code.co_filename != path:
            trace = trace.tb_next
        sys.excepthook(type(error), error.with_traceback(trace), trace)
        return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
    return 0
