"""`nlpsol`: the solver in the place of `casadi.nlpsol`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca

from .errors import ModelError
from .export.function import SolverFunction, as_function
from .ipopt_options import Translation, translate
from .model.expressions import nonzeros
from .model.model import SYMBOLIC_WORK, as_cone_list
from .nlp_forms import as_nlp_dict
from .solver import Solver


def nlpsol(name: str, nlp: Any, options: Mapping[str, Any] | None = None, cones: Any = ()) -> ca.Function:
    """A `casadi.Function` with the inputs, outputs and `stats()` of `casadi.nlpsol`, subject to further `cones`.

    `options` holds those of `Solver`, and those of `casadi.nlpsol` and IPOPT, flat or nested. A warning lists the ones
    that have no effect here. A failed solve raises only with the option `error_on_fail`.
    """
    if isinstance(nlp, str) and nlp.isidentifier():
        raise ModelError(f"scp.nlpsol takes no plugin. Leave out {nlp!r}: scp.nlpsol(name, nlp, options, cones).")
    translation = translate({} if options is None else options)
    translation.cones += as_cone_list(cones)
    function = solver_function(name, nlp, translation)
    translation.warn_of_ignored()
    return function


def solver_function(name: str, nlp: Any, translation: Translation) -> ca.Function:
    """For a problem in any form that `casadi.nlpsol` takes. That includes a sparse p, which `Solver` refuses."""
    nlp = as_nlp_dict(nlp)
    p = nlp.get("p") if isinstance(nlp, Mapping) else None
    if isinstance(p, ca.SX | ca.MX) and not p.is_dense():
        with SYMBOLIC_WORK:
            of_nonzeros = solver_function(name, {**nlp, "p": nonzeros(p)}, translation)
            return _with_sparse_parameters(of_nonzeros, p.sparsity())
    solver = Solver(nlp, translation.cones, **translation.options)
    return as_function(solver._model, solver._run, name, translation.policy)


def _with_sparse_parameters(solver: ca.Function, pattern: ca.Sparsity) -> ca.Function:
    """The same solver, whose p and lam_p have this pattern in place of a column of its nonzeros."""
    inputs = dict(zip(solver.name_in(), solver.mx_in(), strict=True)) | {"p": ca.MX.sym("p", pattern)}
    results = solver.call(inputs | {"p": nonzeros(inputs["p"])})
    results["lam_p"] = ca.sparsity_cast(results["lam_p"], pattern)
    defaults = {"default_in": ca.nlpsol_default_in()}
    function = ca.Function(solver.name(), inputs | results, solver.name_in(), solver.name_out(), defaults)
    return SolverFunction(function, solver.stats)
