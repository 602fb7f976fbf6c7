"""A solver as a `casadi.Function`, with the derivatives of its solution."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from ..analysis.diagnosis import explain
from ..analysis.outcome import Outcome
from ..analysis.parameters import parameter_multipliers
from ..analysis.refinement import Refinement
from ..analysis.sensitivity import Data, Results, Sensitivity, describe_doubts
from ..errors import CasadiError, DerivativeWarning, ModelError
from ..model.expressions import Vector
from ..model.instance import Instance, read_instance
from ..model.model import SYMBOLIC_WORK, Model
from ..routes.casadi.callbacks import BufferCallback
from .policy import Policy

_INPUTS = ["x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0"]
_DEFAULTS = [0, 0, -np.inf, np.inf, -np.inf, np.inf, 0, 0]
_STARTS = ("x0", "lam_x0", "lam_g0")  # which choose among local solutions, and have no derivative
_OUTPUTS = ["x", "f", "g", "lam_x", "lam_g", "lam_p"]
_REMEMBERED = 16  # solves
_ECHO = 1e-9  # multipliers this close to the last solve's are those, handed back

_Patterns = dict[str, ca.Sparsity]
_Lazy = list[Callable[[], Any]]  # for each output, a function that gives its nonzeros
_Evaluation = Callable[[Sequence[Vector]], _Lazy]

# A graph does not keep a Callback alive. But every graph that calls one of these also calls its anchor, a plain
# Function that only graphs hold, so a weak reference to the anchor tells when the Callback may go.
_ANCHORED: list[tuple[ca.WeakRef, _SolveCallback]] = []


class SolverFunction(ca.Function):
    """A Function whose `stats()` describe its last solve."""

    def __init__(self, function: ca.Function, stats: Callable[[], dict[str, Any]]) -> None:
        super().__init__(function)
        self._stats_of_last_solve = stats

    def stats(self, memory: int = 0) -> dict[str, Any]:
        return self._stats_of_last_solve()

    def serialize(self, *arguments: Any) -> NoReturn:
        """CasADi would write the Callback's name without its code, and only `load` would fail."""
        raise CasadiError(
            f"The solver {self.name()!r} calls Python, so it cannot be saved or pickled. Save the problem and build "
            "the solver again, pickle a casadi_scp.Solver, or write C with its method `generate`."
        )

    save = serialize

    def __copy__(self) -> SolverFunction:
        return SolverFunction(self, self._stats_of_last_solve)

    def __deepcopy__(self, memo: Any = None) -> SolverFunction:
        return self.__copy__()  # as for any Function


def as_function(model: Model, run: Callable[[Instance], Outcome], name: str, policy: Policy) -> SolverFunction:
    if not isinstance(name, str) or not ca.Function.check_name(name):
        raise ModelError(
            f"{name!r} cannot name a casadi.Function. Start with a letter, and use letters, digits and single "
            "underscores; 'null', 'jac' and 'hess' are reserved."
        )
    with SYMBOLIC_WORK:
        is_row = policy.like_nlpsol and model.g_shape == (1, model.n_g)
        g_shape = model.g_shape if is_row else (model.n_g, 1)
        x, p, g = (ca.Sparsity.dense(*shape) for shape in (model.x_shape, model.p_shape, g_shape))
        inputs = dict(zip(_INPUTS, [x, p, x, x, g, g, x, g], strict=True))
        outputs = dict(zip(_OUTPUTS, [x, ca.Sparsity.scalar(), g, x, g, p], strict=True))
        solves = _Solves(model, run, policy)
        callback = _SolveCallback(f"{name}_callback", solves, inputs, outputs)
        symbols = _symbols(inputs)
        data = [symbol for label, symbol in zip(_INPUTS, symbols, strict=True) if label not in _STARTS]
        anchor = ca.Function(f"{name}_anchor", data, [_total(data)], {"never_inline": True})
        _ANCHORED[:] = [entry for entry in _ANCHORED if entry[0].alive()] + [(ca.WeakRef(anchor), callback)]
        results = callback.call([*symbols, anchor(*data)])
        return SolverFunction(ca.Function(name, symbols, results, _INPUTS, _OUTPUTS, _defaults()), solves.stats)


def _defaults() -> dict[str, Any]:
    """Omitted bounds are infinite in the derivative Functions too, where CasADi would make them 0."""
    # How many inputs each kind has beyond the solver's: its outputs, and then the seeds.
    extra = {"jacobian": len(_OUTPUTS), "forward": len(_OUTPUTS) + len(_INPUTS), "reverse": 2 * len(_OUTPUTS)}
    options = {f"{kind}_options": {"default_in": _DEFAULTS + [0] * count} for kind, count in extra.items()}
    return {"default_in": _DEFAULTS, **options}


class _Solve:
    def __init__(self, model: Model, instance: Instance, outcome: Outcome) -> None:
        self.model, self.instance, self.outcome = model, instance, outcome

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(Refinement(self.model, self.instance, self.outcome))


class _Solves:
    """Values and derivatives on NumPy arrays. CasADi asks for both at the same inputs, so recent solves are kept."""

    def __init__(self, model: Model, run: Callable[[Instance], Outcome], policy: Policy) -> None:
        self._model, self._run, self._policy = model, run, policy
        # For the bytes of some inputs, a list that is empty or holds their solve.
        self._slot: Callable[..., list[_Solve]] = lru_cache(_REMEMBERED)(lambda *inputs: [])
        self._last: Outcome | None = None

    def stats(self) -> dict[str, Any]:
        if self._last is None:
            raise RuntimeError("There are no stats: the solver has not been called, or its last call was cut short.")
        return self._policy.stats(self._last)

    def values(self, inputs: Sequence[Vector]) -> _Lazy:
        solve = self._at(inputs, anew=self._policy.like_nlpsol)
        outcome = solve.outcome
        lam_p = partial(parameter_multipliers, self._model, outcome.x, solve.instance.p, outcome.multipliers)
        return [*self._outputs(outcome.x, outcome.f, outcome.c, outcome.multipliers), lam_p]

    def forward(self, inputs: Sequence[Vector]) -> _Lazy:
        """The changes of the outputs, from those of the inputs that follow a solve's own."""
        _, p, lbx, ubx, lbg, ubg, _, _ = self._seeds(inputs)
        sensitivity = self._at(inputs).sensitivity
        (x, f, c, multipliers), exists = sensitivity.forward(
            Data(p, np.vstack([self._pad(lbx), lbg, self._pad(ubx), ubg]))
        )
        _warn(sensitivity, exists, "the active constraints are dependent, and this change pulls them apart")
        return [*self._outputs(x, f, c, multipliers), lambda: sensitivity.forward_lam_p(p, x, multipliers).ravel("F")]

    def reverse(self, inputs: Sequence[Vector]) -> _Lazy:
        """The gradients in the inputs, from the weights on the outputs that follow a solve's own inputs."""
        x, f, g, lam_x, lam_g, lam_p = self._seeds(inputs)
        sensitivity, model = self._at(inputs).sensitivity, self._model
        h_and_G = np.zeros((model.m - model.n_g, x.shape[1]))  # which are no outputs
        weights = Results(self._pad(x), f, np.vstack([g, h_and_G]), np.vstack([self._pad(lam_x), lam_g, h_and_G]))
        (p, bounds), exists = sensitivity.reverse(weights, lam_p)
        _warn(sensitivity, exists, "the multipliers are not unique")
        lbx, lbg, ubx, ubg = np.split(bounds, np.cumsum([model.n, model.n_g, model.n]))
        return _lazy(0.0, p, lbx[: model.n_user], ubx[: model.n_user], lbg, ubg, 0.0, 0.0)

    def _pad(self, seeds: Vector) -> Vector:
        """Adds zeros for the variables that the user does not see."""
        return np.pad(seeds, [(0, self._model.n - self._model.n_user), (0, 0)])

    def _seeds(self, inputs: Sequence[Vector]) -> list[Vector]:
        """What follows a solve's inputs, with one column for each direction. The first seed has the shape of x."""
        seeds = inputs[len(_INPUTS) :]
        count = seeds[0].size // self._model.n_user
        return [seed.reshape(count, seed.size // count).T for seed in seeds]

    def _outputs(self, x: Vector, f: Any, c: Vector, multipliers: Vector) -> _Lazy:
        n, n_user, g_rows = self._model.n, self._model.n_user, self._model.g_rows
        return _lazy(x[:n_user], f, c[g_rows], multipliers[:n_user], multipliers[n:][g_rows])

    def _at(self, inputs: Sequence[Vector], anew: bool = False) -> _Solve:
        """The solve at these inputs: a remembered one, unless `anew`. It raises or warns as the policy says."""
        inputs = inputs[: len(_INPUTS)]
        slot = self._slot(*(array.tobytes() for array in inputs))
        if anew or not slot:
            last, self._last = self._last, None  # a call that raises must not leave the success of the one before
            instance = self._instance(dict(zip(_INPUTS, inputs, strict=True)), last)
            slot[:] = [_Solve(self._model, instance, self._run(instance))]
        self._last = slot[0].outcome
        self._report_failure(slot[0])
        return slot[0]

    def _report_failure(self, solve: _Solve) -> None:
        outcome = solve.outcome
        if self._policy.is_silent(outcome):
            return
        report = f"The solve ended with the status {outcome.status!r}. {explain(self._model, solve.instance, outcome)}"
        if self._policy.raises(outcome):
            raise RuntimeError(report)
        warnings.warn(report, RuntimeWarning, stacklevel=1)

    def _instance(self, arguments: dict[str, Vector], last: Outcome | None) -> Instance:
        given = np.concatenate([arguments.pop("lam_x0"), arguments.pop("lam_g0")])
        instance = read_instance(self._model, arguments)
        return warm_instance(self._model, instance, given, last) if self._policy.use_multipliers else instance


def warm_instance(model: Model, instance: Instance, given: Vector, last: Outcome | None) -> Instance:
    """With all the multipliers to start from, unless a cold start is the better bet. `given` are lam_x and lam_g."""
    # Omitted ones arrive as zeros.
    if not (given.any() and np.isfinite(given).all()):
        return instance
    given = np.insert(given, model.n_user, np.zeros(model.n - model.n_user))  # overlaps have no bounds
    if last is not None and _is_echo(given, last):
        if last.status not in ("solved", "almost_solved"):
            return instance
        x0 = np.concatenate([instance.x0[: model.n_user], last.x[model.n_user :]])
        return replace(instance, x0=x0, multipliers=last.multipliers)
    # Those of h and the cones cannot be given, and the others are of little use without them.
    return replace(instance, multipliers=given) if model.m == model.n_g else instance


def _is_echo(given: Vector, last: Outcome) -> bool:
    return bool(np.abs(given - last.multipliers[: given.size]).max() <= _ECHO * np.abs(given).max())


def _lazy(*values: Any) -> _Lazy:
    return [partial(np.ravel, value, order="F") for value in values]


def _warn(sensitivity: Sensitivity, exists: bool, otherwise: str) -> None:
    if sensitivity.doubts or not exists:
        warnings.warn(describe_doubts(sensitivity.doubts or [otherwise]), DerivativeWarning, stacklevel=1)


class _LinkedCallback(BufferCallback):
    """A Callback whose outputs claim to depend on one extra scalar input alone, the link, which it never reads.

    Each output really depends on every bound and seed, but dense n x n patterns would take gigabytes. With the sum of
    those inputs as the link, CasADi finds the same dependencies in linear space.
    """

    def __init__(self, name: str, inputs: _Patterns, outputs: _Patterns, evaluate: _Evaluation) -> None:
        link = len(inputs)
        inputs = inputs | {"link": ca.Sparsity.scalar()}
        widths, heights = ([sparsity.nnz() for sparsity in side.values()] for side in (inputs, outputs))

        def jacobian_pattern(output: int, argument: int) -> ca.Sparsity:
            shape = heights[output], widths[argument]
            return ca.Sparsity.dense(*shape) if argument == link else ca.Sparsity(*shape)

        super().__init__(name, inputs, outputs, lambda *arrays: evaluate(arrays[:link]), jacobian_pattern)

    def construct(self, name: str, options: dict[str, Any]) -> None:
        # A Jacobian with these patterns would be wrong, so CasADi must never go by way of one.
        super().construct(name, options | {"jac_penalty": -1})


class _SolveCallback(_LinkedCallback):
    """Its derivatives ignore the nominal outputs, so finite differences on them give second derivatives."""

    def __init__(self, name: str, solves: _Solves, inputs: _Patterns, outputs: _Patterns) -> None:
        self._solves, self._arguments, self._results = solves, inputs, outputs
        self._derivatives: dict[str, _LinkedCallback] = {}
        super().__init__(name, inputs, outputs, solves.values)

    def has_forward(self, count: int) -> bool:
        return True

    def has_reverse(self, count: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, inputs: list[str], outputs: list[str], options: Any) -> ca.Function:
        seeds = _symbols(_widened(self._arguments, count))
        nominal, results = self._derivative(name, seeds, _widened(self._results, count), self._solves.forward)
        return ca.Function(name, [*nominal, *seeds, ca.MX(1, count)], results, inputs, outputs)

    def get_reverse(self, count: int, name: str, inputs: list[str], outputs: list[str], options: Any) -> ca.Function:
        seeds = _symbols(_widened(self._results, count))
        nominal, results = self._derivative(name, seeds, _widened(self._arguments, count), self._solves.reverse)
        return ca.Function(name, [*nominal, *seeds], [*results, ca.MX(1, count)], inputs, outputs)

    def _derivative(
        self, name: str, seeds: list[ca.MX], results: _Patterns, evaluate: _Evaluation
    ) -> tuple[list[ca.MX], list[ca.MX]]:
        """Symbols for this Callback's inputs and outputs, and a derivative's results in terms of them and the seeds."""
        patterns = self._arguments | {f"seed_{k}": seed.sparsity() for k, seed in enumerate(seeds)}
        if name not in self._derivatives:
            self._derivatives.setdefault(name, _LinkedCallback(f"{name}_callback", patterns, results, evaluate))
        arguments, link = _symbols(self._arguments), ca.MX.sym("link")
        unused = [ca.MX(*sparsity.shape) for sparsity in self._results.values()]
        return [*arguments, link, *unused], self._derivatives[name].call([*arguments, *seeds, link + _total(seeds)])


def _symbols(patterns: _Patterns) -> list[ca.MX]:
    return [ca.MX.sym(name, sparsity) for name, sparsity in patterns.items()]


def _widened(patterns: _Patterns, count: int) -> _Patterns:
    return {f"d_{name}": ca.repmat(sparsity, 1, count) for name, sparsity in patterns.items()}


def _total(matrices: list[ca.MX]) -> ca.MX:
    return ca.sum1(ca.veccat(*matrices))
