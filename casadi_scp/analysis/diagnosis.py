"""From a status to a message that says what happened, where, and what to try."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..model.evaluator import Evaluator
from ..model.instance import Instance
from ..model.model import Model
from .certificate import USER_TOLERANCE, Certifier
from .outcome import Outcome

_PHASES = {"ipm": "the interior point method", "al": "the augmented Lagrangian", "restoration": "restoration"}
_ADVICE = {
    "solved": "The optimality conditions hold to the tolerance. For a nonconvex problem the solution is local.",
    "almost_solved": "The scaled error stopped falling at {error:.1e}, above the tolerance. Read sol.certificate to "
    "see whether that will do; sol.qualifications() tells whether degenerate constraints are the cause.",
    "infeasible": "No feasible point was found, and no small step lowers the violation. {details} For a nonconvex "
    "problem this is a local statement: try another x0, or relax these constraints.",
    "unbounded": "The objective falls without limit over feasible points (f = {f:.3g}). Look for a missing bound or "
    "a wrong sign.",
    "max_iter": "Stopped at max_iter with a scaled error of {error:.1e}. {details} Raise max_iter, or go on with "
    "warm=sol.",
    "max_time": "Stopped at max_time with a scaled error of {error:.1e}. {details} Raise max_time, try jit=True, or go "
    "on with warm=sol.",
    "not_finite": "{details} Choose an x0 where the model is defined, or add bounds that keep x there.",
    "stalled": "No more progress at a scaled error of {error:.1e}. {details}",
    "stopped": "The callback asked to stop; this is the best point so far. Go on with warm=sol.",
}
_PROVED = (
    "No feasible point exists. The constraints are affine and the multipliers are a Farkas proof, so this verdict is "
    "global. {details} Relax a constraint whose multiplier is not zero."
)
_IF_FEASIBLE = (
    "Check that the model is twice differentiable near sol.x and that its minimum is attained; bounds on x help. Or "
    "try the other method."
)
_IF_INFEASIBLE = "The problem may be infeasible: relax these constraints, or try an x0 that is nearer to meeting them."


def explain(model: Model, instance: Instance, outcome: Outcome) -> str:
    advice, details = _ADVICE[outcome.status], ""
    if outcome.status == "not_finite":
        details = _first_not_finite(model, instance, outcome)
    elif outcome.status == "infeasible":
        advice = _PROVED if model.derivatives().affine else advice
        details = _most_violated(model, instance, outcome, 0.0)
    elif outcome.status in ("max_iter", "max_time", "stalled"):
        details = _account_of_failure(model, instance, outcome)
    return advice.format(error=outcome.certificate.error, f=outcome.f, details=details)


def _account_of_failure(model: Model, instance: Instance, outcome: Outcome) -> str:
    culprits = _most_violated(model, instance, outcome, USER_TOLERANCE)
    if instance.multipliers is not None and outcome.status != "stalled":
        point = "This is the latest point."
    else:
        point = "This is the least violating point so far." if culprits else "This is the best feasible point so far."
    remedy = (_IF_INFEASIBLE if culprits else _IF_FEASIBLE) if outcome.status == "stalled" else ""
    return " ".join(filter(None, [_where_steps_went(outcome), point, culprits, remedy]))


def _where_steps_went(outcome: Outcome) -> str:
    steps = Counter(record.phase for record in outcome.records() if record.iteration)
    shares = ", ".join(f"{count} in {_PHASES[phase]}" for phase, count in steps.items())
    return shares and f"Steps: {shares}."


def _most_violated(model: Model, instance: Instance, outcome: Outcome, least: float) -> str:
    """Ranks by what each violation adds to the error. Empty unless one exceeds `least`."""
    point = Evaluator(model.derivatives(), instance.p).expand(outcome.x)
    amounts, shares = (each[model.n :] for each in Certifier(model, instance).violations(point))
    blocks = model.cone.block_sizes
    rows = np.r_[np.arange(model.cone_rows.start), model.cone_rows.start + np.cumsum(blocks) - blocks]
    worst = [k for k in np.argsort(-shares, kind="stable")[:5] if shares[k] > max(least, 1e-3 * shares.max())]
    names = ", ".join(f"{model.describe_block(rows[k])} by {amounts[k]:.3g}" for k in worst)
    return names and f"Violated most: {names}."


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
