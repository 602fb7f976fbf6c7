"""From a status to a message that says what happened, where, and what to try."""

from __future__ import annotations

import numpy as np

from ..model.evaluator import Evaluator
from ..model.instance import Instance
from ..model.model import Model
from .certificate import Certifier
from .outcome import Outcome

_ADVICE = {
    "solved": "The optimality conditions hold to the tolerance. For a nonconvex problem the solution is local.",
    "almost_solved": "The scaled error stopped falling at {error:.1e}, above the tolerance. Read sol.certificate to "
    "see whether that will do; sol.qualifications() tells whether degenerate constraints are the cause.",
    "infeasible": "No feasible point was found, and no small step lowers the violation. {culprits} For a nonconvex "
    "problem this is a local statement: try another x0, or relax these constraints.",
    "unbounded": "The objective falls without limit over feasible points (f = {f:.3g}). Look for a missing bound or "
    "a wrong sign.",
    "max_iter": "Stopped at max_iter with a scaled error of {error:.1e}; this is the best point so far. Raise "
    "max_iter, or go on with warm=sol.",
    "max_time": "Stopped at max_time with a scaled error of {error:.1e}; this is the best point so far. Raise "
    "max_time, try jit=True, or go on with warm=sol.",
    "not_finite": "{culprits} Choose an x0 where the model is defined, or add bounds that keep x there.",
    "stalled": "No more progress at a scaled error of {error:.1e}; this is the best point so far. Try another x0 or "
    "the other method, and check that the model is twice differentiable near sol.x.",
    "stopped": "The callback asked to stop; this is the best point so far. Go on with warm=sol.",
}


def explain(model: Model, instance: Instance, outcome: Outcome) -> str:
    finder = {"infeasible": _most_violated, "not_finite": _first_not_finite}.get(outcome.status)
    culprits = finder(model, instance, outcome) if finder else ""
    return _ADVICE[outcome.status].format(error=outcome.certificate.error, f=outcome.f, culprits=culprits)


def _most_violated(model: Model, instance: Instance, outcome: Outcome) -> str:
    evaluator = Evaluator(model.derivatives(), instance.p)
    point = evaluator.expand(outcome.x)
    certifier = Certifier(model, instance, evaluator, point)
    scalars, blocks = certifier.violations(point)
    amounts = np.r_[scalars[model.n :], blocks]
    rows = np.r_[np.arange(model.cone_rows.start), model.cone_rows.start + certifier.block_start]
    worst = [k for k in np.argsort(-amounts, kind="stable")[:5] if amounts[k] > 1e-3 * amounts.max()]
    return "Violated most: " + ", ".join(f"{model.describe_block(rows[k])} by {amounts[k]:.3g}" for k in worst) + "."


def _first_not_finite(model: Model, instance: Instance, outcome: Outcome) -> str:
    evaluator = Evaluator(model.derivatives(), instance.p)
    point = evaluator.expand(outcome.x)
    if evaluator.failure:
        return f"The model could not be evaluated at the start: {evaluator.failure}"
    jacobian = point.jacobian.tocoo()
    if not np.isfinite(point.f):
        what = "The objective f"
    elif (bad := _not_finite(point.c)).size:
        what = f"The constraint {model.describe_row(bad[0])}"
    elif (bad := _not_finite(jacobian.data)).size:
        # A NaN in one row can spill into its neighbours' derivatives, so this names the first.
        what = f"The derivative of {model.describe_row(jacobian.row[bad[0]])} in x[{jacobian.col[bad[0]]}]"
    elif (bad := _not_finite(point.gradient)).size:
        what = f"The derivative of the objective f in x[{bad[0]}]"
    else:
        hessian = evaluator.expand(outcome.x, 1.0).hessian.tocoo()
        what = "A second derivative" + "".join(f" in x[{hessian.row[k]}]" for k in _not_finite(hessian.data)[:1])
    return f"{what} is NaN or infinite at the start."


def _not_finite(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(values))
