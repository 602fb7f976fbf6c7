"""`nlpsol`: the solver in the place of `casadi.nlpsol`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca

from .errors import ModelError
from .export.function import as_function
from .ipopt_options import Translation, translate
from .model.model import as_cone_list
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
    solver = Solver(as_nlp_dict(nlp), translation.cones, **translation.options)
    return as_function(solver._model, solver._run, name, translation.policy)
