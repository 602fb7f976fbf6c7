"""The other forms in which `casadi.nlpsol` takes a problem, as an nlp dict."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca

from .errors import ModelError
from .export.compiler import find_compiler
from .model.model import SYMBOLIC_WORK


def as_nlp_dict(problem: Any) -> Any:
    """From a Function, an NlpBuilder, an Importer or a file's name. Anything else is left for `Model` to judge."""
    with SYMBOLIC_WORK:
        if isinstance(problem, str | os.PathLike | ca.Importer):
            problem = _loaded(problem)
        if isinstance(problem, ca.NlpBuilder):
            return {"x": ca.vcat(problem.x), "f": problem.f, "g": ca.vcat(problem.g)}
        return _called(problem) if isinstance(problem, ca.Function) else problem


def _called(function: ca.Function) -> dict[str, Any]:
    if (function.n_in(), function.n_out()) != (2, 2):
        raise ModelError(f"A Function as the problem must map (x, p) to (f, g), but this one is {function}.")
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    always_inline = function.is_a("MXFunction")
    f, g = function.call([x, p], always_inline)
    return {"x": x, "p": p, "f": f, "g": g}


def _loaded(source: Any) -> ca.Function:
    try:
        if not isinstance(source, ca.Importer):
            path = os.fspath(source)
            if path.endswith(".casadi"):
                return ca.Function.load(path)
            source = _compiled(path) if path.endswith(".c") else ca.Importer(path, "dll")
        nlp = ca.external("nlp", source)
        return _with_compiled_slopes(nlp, source) if source.has_function("nlp_jac_g") else nlp
    except RuntimeError as error:
        raise ModelError(f"The problem cannot be loaded: {str(error).strip()}") from None


def _compiled(path: str) -> ca.Importer:
    """CasADi's own compiler plugin would paste the path into a shell's command."""
    if not os.path.isfile(path):
        raise ModelError(f"The problem cannot be loaded: there is no file {path!r}.")
    compiler = find_compiler(f"The problem {path!r}", "pass a compiled library")
    # A library that is loaded outlives its file, or else, on Windows, cannot be removed.
    with tempfile.TemporaryDirectory(prefix="casadi_scp-", ignore_cleanup_errors=True) as folder:
        return ca.Importer(str(compiler.build(os.path.abspath(path), Path(folder))), "dll")


def _with_compiled_slopes(nlp: ca.Function, library: ca.Importer) -> ca.Function:
    """What `generate_dependencies` writes has its derivatives under names of their own, and none in p."""
    x, p = nlp.mx_in()
    f, g = nlp(x, p)
    gradient, jacobian = (ca.external(name, library)(x, p)[1] for name in ("nlp_grad_f", "nlp_jac_g"))
    inputs = [x, p, ca.MX(*f.shape), ca.MX(*g.shape)]
    blocks = [gradient.T, ca.MX(1, p.numel()), jacobian, ca.MX(g.numel(), p.numel())]
    names = ["x", "p", "out_f", "out_g"], ["jac_f_x", "jac_f_p", "jac_g_x", "jac_g_p"]
    options = {"custom_jacobian": ca.Function("jac_compiled", inputs, blocks, *names), "jac_penalty": 0}
    compiled = ca.Function("compiled", [x, p], [f, g], ["x", "p"], ["f", "g"], options | {"never_inline": True})
    return ca.Function("nlp", [x, p], compiled.call([x, p]))
