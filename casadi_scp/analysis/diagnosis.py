"""From a status to a message that says what happened, where, and what to try."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..model.evaluator import Evaluator
from ..model.expressions import Indices
from ..model.instance import Instance
from ..model.model import Model
from .certificate import USER_TOLERANCE, find_violations
from .farkas import constant_rows
from .outcome import Outcome
from .rows import Mask, Rows
from .sizes import measure_rows

_NEAR = 1e-4  # up to this error, points compare by their error and not by f or their violation
_MOST_NAMED, _LEAST_SHARE = 5, 1e-3  # violations to name, and the share of the worst that each must reach
_LEAST_BLOCKING_SHARE = 1e-2  # of the largest multiplier times its row's size, for a constraint that holds
_PHASES = {"ipm": "the interior point method", "al": "the augmented Lagrangian", "restoration": "restoration"}
_ADVICE = {
    "solved": "The optimality conditions hold to the tolerance. For a nonconvex problem the solution is local.",
    "almost_solved": "The error stopped falling at {error:.1e}, above the tolerance. Read sol.certificate to "
    "see whether that will do; sol.qualifications() tells whether degenerate constraints are the cause.",
    "infeasible": "No feasible point was found, and no small step lowers the violation. {details} For a nonconvex "
    "problem this is a local statement: try another x0, or relax these constraints.",
    "unbounded": "The constraints can be met, and the objective fell to {f:.3g} with no limit in sight. Look for a "
    "missing bound or a wrong sign.",
    "max_iter": "Stopped at max_iter with an error of {error:.1e}. {details} Raise max_iter, or go on with warm=sol.",
    "max_time": "Stopped at max_time with an error of {error:.1e}. {details} Raise max_time, try jit=True, or go "
    "on with warm=sol.",
    "not_finite": "{details} Choose an x0 where the model is defined, or add bounds that keep x there.",
    "stalled": "No more progress at an error of {error:.1e}. {details}",
    "stopped": "The callback asked to stop; this is the best point so far. Go on with warm=sol.",
}
_PROVED = (
    "No feasible point exists. The constraints are affine and the multipliers are a Farkas proof, so this verdict is "
    "global. {details} Relax a constraint whose multiplier is not zero."
)
_CONSTANT = (
    "No feasible point exists, since a constraint fails that no free variable enters. {details} The multipliers are a "
    "Farkas proof of that, so this verdict is global. Check p, the constraint's bounds and any fixed variables."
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
        advice, details = _account_of_infeasibility(model, instance, outcome)
    elif outcome.status in ("max_iter", "max_time", "stalled"):
        details = _account_of_failure(model, instance, outcome)
    return advice.format(error=outcome.certificate.error, f=outcome.f, details=details)


def _account_of_infeasibility(model: Model, instance: Instance, outcome: Outcome) -> tuple[str, str]:
    """The advice and its details. A constant row is found at the start, where others may be violated by chance."""
    rows = Rows(model, instance)
    is_constant, is_evidence = constant_rows(rows), outcome.multipliers[model.n :] != 0
    if is_evidence.any() and is_constant[is_evidence].all():
        return _CONSTANT, _most_violated(rows, instance, outcome, 0.0, is_constant)
    advice = _PROVED if model.derivatives().affine else _ADVICE["infeasible"]
    sentences = _most_violated(rows, instance, outcome, 0.0), _in_the_way(rows, instance, outcome)
    return advice, " ".join(filter(None, sentences))


def _account_of_failure(model: Model, instance: Instance, outcome: Outcome) -> str:
    culprits = _most_violated(Rows(model, instance), instance, outcome, USER_TOLERANCE)
    if instance.multipliers is not None and outcome.status != "stalled":
        point = "This is the latest point."
    elif outcome.certificate.error <= _NEAR:
        point = "This is the best point so far."
    else:
        point = "This is the least violating point so far." if culprits else "This is the best feasible point so far."
    remedy = (_IF_INFEASIBLE if culprits else _IF_FEASIBLE) if outcome.status == "stalled" else ""
    return " ".join(filter(None, [_where_steps_went(outcome), point, culprits, remedy]))


def _where_steps_went(outcome: Outcome) -> str:
    steps = Counter(record.phase for record in outcome.records() if record.iteration)
    shares = ", ".join(f"{count} in {_PHASES[phase]}" for phase, count in steps.items())
    return shares and f"Steps: {shares}."


def _most_violated(rows: Rows, instance: Instance, outcome: Outcome, least: float, among: Mask | bool = True) -> str:
    """Names constraints by what they add to the error, if that is over `least`. `among` chooses rows of c."""
    model = rows.model
    violations = find_violations(rows, Evaluator(model.derivatives(), instance.p).expand(outcome.x))
    first_rows = _first_rows(model)
    if not first_rows.size:
        return ""
    distance = np.hypot.reduceat(violations.distance[model.n :] * among, first_rows)
    error = np.maximum.reduceat(violations.error[model.n :] * among, first_rows)
    ranking = np.argsort(-error, kind="stable")[:_MOST_NAMED]
    worst = ranking[error[ranking] > max(least, _LEAST_SHARE * error.max())]
    names = ", ".join(f"{model.describe_block(first_rows[k])} by {distance[k]:.3g}" for k in worst)
    return names and f"Violated most: {names}."


def _in_the_way(rows: Rows, instance: Instance, outcome: Outcome) -> str:
    """Names the inequalities and cones that hold, but whose multipliers show that they keep the others from holding."""
    model, first_rows = rows.model, _first_rows(rows.model)
    point = Evaluator(model.derivatives(), instance.p).expand(outcome.x)
    work = np.abs(outcome.multipliers * measure_rows(rows, point).size)[model.n :]
    work = np.add.reduceat(work, first_rows)
    is_violated = np.add.reduceat(find_violations(rows, point).distance[model.n :], first_rows) > 0
    blocks = ~is_violated & ~rows.is_equality[model.n + first_rows] & (work > _LEAST_BLOCKING_SHARE * work.max())
    ranking = [k for k in np.argsort(-work, kind="stable") if blocks[k]][:_MOST_NAMED]
    names = ", ".join(model.describe_block(first_rows[k]) for k in ranking)
    return names and f"In their way: {names}."


def _first_rows(model: Model) -> Indices:
    """The first row in c of each constraint as the user wrote it, where a block-diagonal matrix is one."""
    sizes = np.r_[np.ones(model.cone_rows.start, dtype=int), model.cone.block_sizes]
    return np.cumsum(sizes) - sizes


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
        hessian = evaluator.expand(outcome.x, y=1.0).hessian.tocoo()
        what = "A second derivative" + "".join(f" in x[{hessian.row[k]}]" for k in _not_finite(hessian.data)[:1])
    return f"{what} is NaN or infinite at the start."


def _not_finite(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(values))
