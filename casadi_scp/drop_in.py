"""`nlpsol`: the solver in the place of `casadi.nlpsol`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import casadi as ca

from .errors import ModelError
from .export.function import Policy, as_function
from .ipopt_options import translate
from .solver import Solver


def nlpsol(name: str, nlp: Mapping[str, Any], options: Mapping[str, Any] | None = None, cones: Any = ()) -> ca.Function:
    """A `casadi.Function` with the inputs, outputs and `stats()` of `casadi.nlpsol`, subject to further `cones`.

    `options` holds those of `Solver`, and those of `casadi.nlpsol` and IPOPT, flat or nested. A warning lists the ones
    that have no effect here. A failed solve raises only with the option `error_on_fail`.
    """
    if isinstance(nlp, str):
        raise ModelError(f"scp.nlpsol takes no plugin. Leave out {nlp!r}: scp.nlpsol(name, nlp, options, cones).")
    translation = translate({} if options is None else options)
    solver = Solver(nlp, cones, **translation.options)
    policy = Policy(translation.error_on_fail, like_nlpsol=True, use_multipliers=translation.use_multipliers)
    function = as_function(solver._model, solver._run, name, policy)
    if translation.ignored:
        warnings.warn(f"These options have no effect on casadi_scp: {', '.join(translation.ignored)}.", stacklevel=2)
    return function
