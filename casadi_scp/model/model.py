"""The canonical problem: minimise f(x, p) with the rows c = [g; h; G] in their bounds and cones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..algebra import Cone, Nonnegative, Product
from ..errors import ModelError, suggestion
from .constraints import Batch, Constraint, Placement
from .dependence import is_analytic, reads_input
from .derivatives import Derivatives, differentiate
from .expressions import Expression, Vector, as_column, as_expression, dense, is_transparent, refuse_comparison
from .lock import SYMBOLIC_WORK
from .memory import require_room_for_model
from .symmetry import SymmetryCheck

_KEYS = ("x", "p", "f", "r", "g", "h", "G")
_Named = Mapping[str, Sequence[Expression]]


class Model:
    """Validated expressions, the Function `values`: (x, p) -> (f, c), and derivatives built on demand.

    Multipliers are one vector over [x; g; h; G], signed so that L = f + multipliers . [x; c].
    Its G part is therefore -sigma.
    """

    def __init__(
        self, nlp: Mapping[str, Any], cones: Any = (), expand: bool | None = None, hessian: str = "auto"
    ) -> None:
        given = read_nlp(nlp)
        x, kind = given["x"], type(given["x"])
        p = given.get("p", kind(0, 1))
        require_room_for_model(x.numel(), sum(given[key].numel() for key in "ghG" if key in given))
        f, r, g, h, stacked = (
            _dense_column(given[key], kind) if key in given else kind.zeros(int(key == "f"), 1) for key in "frghG"
        )
        if f.numel() != 1:
            raise ModelError(f"nlp['f'] must be a scalar, but has shape {given['f'].shape}. Sum it, or leave it out.")
        self.placements, blocks, mirrors = _place(as_cone_list(cones), stacked, kind)
        self.cone = self.user_cone = Product([placement.cone for placement in self.placements])
        self.x_shape, self.p_shape, self.g_shape = x.shape, p.shape, given.get("g", g).shape
        self.n, self.n_p, self.n_g, self.n_h = x.numel(), p.numel(), g.numel(), h.numel()
        self.n_user = self.n  # the leading variables, which the user sees
        self.m = self.n_g + self.n_h + self.cone.dim
        self.g_rows, self.h_rows = slice(0, self.n_g), slice(self.n_g, self.n_g + self.n_h)
        self.cone_rows = slice(self.n_g + self.n_h, self.m)

        self.g_names: list[str] | None = None  # for a front end whose rows are not the user's own g
        self.symbols: tuple[Expression, Expression] | None = (x, p)
        c = dense(ca.vcat([kind(0, 1), g, h, *(column for columns in blocks.values() for column in columns)]))
        x, p = as_column(x), as_column(p)
        named = {"nlp['f']": [f], "nlp['r']": [r], "nlp['g']": [g], "nlp['h']": [h], **blocks}
        self.values = _function_of(x, p, [f + ca.sumsqr(r) / 2 if r.numel() else f, c], named)
        self._parts = None  # (x, p) -> f without |r|^2 / 2, c and r
        if hessian == "gauss_newton" and r.numel():
            self._parts = ca.Function("parts", [x, p], [f, c, r])
        self._symmetry = _symmetry_check(x, p, mirrors)
        self._expand, self._hessian = expand, hessian
        self._built: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Symbols keep no identity across processes; `sol.value` then matches them by name.
        return {**self.__dict__, "symbols": None}

    def once(self, key: str, build: Callable[[], Any]) -> Any:
        """The result of `build`, which runs the first time that `key` is asked for."""
        if key not in self._built:
            with SYMBOLIC_WORK:
                if key not in self._built:
                    self._built[key] = build()
        return self._built[key]

    def derivatives(self) -> Derivatives:
        """With the Hessian that the option `hessian` asks for."""
        return self.once("derivatives", lambda: differentiate(self.values, self._expand, self._hessian, self._parts))

    def exact_derivatives(self) -> Derivatives:
        """With the exact Hessian, whatever the option."""
        if self._hessian != "gauss_newton" and not self.derivatives().secants.row.size:
            return self.derivatives()
        return self.once("exact_derivatives", lambda: differentiate(self.values, self._expand, "exact", None))

    def check_symmetry_near(self, x: Vector, p: Vector, lower: Vector, upper: Vector) -> None:
        """Finishes the check for matrices that could only be evaluated once the call's numbers were known."""
        if self._symmetry.pending or self._symmetry.conditional:
            nudge = 1e-2 * np.maximum(1.0, np.abs(x)) * np.random.default_rng(0).uniform(0.1, 1.0, self.n)
            with SYMBOLIC_WORK:
                self._symmetry.run([np.clip(x + side * nudge, lower, upper), p] for side in (1, -1))

    def split_sigma(self, multipliers: Vector) -> list[Any]:
        """Each cone's multiplier in the user's shape."""
        sigma = 0.0 - multipliers[self.n :][self.cone_rows]
        return [placement.to_user(sigma[placement.rows]) for placement in self.placements]

    def describe_row(self, row: int) -> str:
        """The user's name for a row of c."""
        if row < self.n_g:
            return self.g_names[row] if self.g_names else f"g[{row}]"
        if row < self.cone_rows.start:
            return f"h[{row - self.n_g}]"
        placement = self._placement_of(row)
        return f"row {row - self.cone_rows.start - placement.start} of {placement.label}"

    def describe_block(self, row: int) -> str:
        """The user's name for the scalar constraint or the whole cone that a row of c belongs to."""
        if row < self.cone_rows.start or isinstance(self._placement_of(row).cone, Nonnegative):
            return self.describe_row(row)
        return self._placement_of(row).label

    def _placement_of(self, row: int) -> Placement:
        return next(piece for piece in self.simple_cones() if row - self.cone_rows.start < piece.rows.stop)

    def simple_cones(self) -> list[Placement]:
        """The placements, with each batch taken apart."""
        return self.once("simple_cones", lambda: [piece for entry in self.placements for piece in entry.pieces()])


def read_nlp(nlp: Mapping[str, Any]) -> dict[str, Expression]:
    if isinstance(nlp, ca.Opti):
        raise ModelError("nlp is an Opti. Solve it with scp.solve_opti(opti, cones).")
    if isinstance(nlp, ca.Function):
        raise ModelError("nlp is a Function. Call it on symbols, and pass {'x': x, 'p': p, 'f': f, 'g': g}.")
    if not isinstance(nlp, Mapping):
        raise ModelError(f"nlp must be a dict such as {{'x': x, 'f': f}}, but is a {type(nlp).__name__}.")
    for key in nlp:
        if key not in _KEYS:
            raise ModelError(f"nlp has the unknown key {key!r}. {suggestion(key, _KEYS)}")
    given = {key: as_expression(value, f"nlp[{key!r}]") for key, value in nlp.items() if value is not None}
    if "x" not in given:
        raise ModelError("nlp has no 'x'. Give the decision variables as an SX or MX symbol.")
    given = {key: value for key, value in given.items() if key == "x" or value.numel()}
    for key in given.keys() & {"x", "p"}:
        if isinstance(given[key], ca.DM) or not (given[key].is_valid_input() and given[key].is_dense()):
            raise ModelError(f"nlp[{key!r}] must be a dense SX or MX symbol, or a concatenation of such symbols.")
    if not given["x"].numel():
        raise ModelError("nlp['x'] is empty. Give at least one decision variable.")
    for key, value in given.items():
        _require_kind(value, type(given["x"]), f"nlp[{key!r}]")
        if key in "ghG":
            refuse_comparison(value, f"nlp[{key!r}]")
    return given


def _require_kind(value: Expression, kind: type, what: str) -> None:
    if not isinstance(value, (kind, ca.DM)):
        raise ModelError(
            f"{what} is {type(value).__name__}, but nlp['x'] is {kind.__name__}. Use one of them throughout."
        )


def _dense_column(value: Expression, kind: type) -> Expression:
    return dense(as_column(_as_kind(value, kind)))


def _as_kind(value: Expression, kind: type) -> Expression:
    return value if isinstance(value, kind) else kind(value)


def as_cone_list(cones: Any) -> list[Any]:
    if cones is None:
        return []
    if isinstance(cones, Constraint | Cone):
        cones = [cones]
    if isinstance(cones, ca.SX | ca.MX | ca.DM | str | Mapping) or not isinstance(cones, Iterable):
        raise ModelError(f"cones must be a list such as [scp.soc(t, v)], but is a {type(cones).__name__}.")
    return [factor for entry in cones for factor in (entry.cones if _is_list_of_sets(entry) else [entry])]


def _is_list_of_sets(entry: Any) -> bool:
    return isinstance(entry, Product) and not isinstance(entry, Batch)


def _place(entries: list[Any], stacked: Expression, kind: type) -> tuple[list[Placement], _Named, list[Any]]:
    """Each entry's place in G, the named pieces of G in order, and the matrices whose symmetry must be checked.

    An entry is a Constraint, which brings its rows, or a Cone, which takes the next rows of `stacked`.
    """
    is_set = [not isinstance(entry, Constraint) for entry in entries]
    _require_rows_for_sets([(k, entry) for k, entry in enumerate(entries) if is_set[k]], stacked.numel())
    placements, mirrors = [], []
    blocks: dict[str, Sequence[Expression]] = {}
    start = 0  # in G
    run_start = run_stop = 0  # in `stacked`, of the latest run of sets
    for k, entry in enumerate(entries):
        if is_set[k]:
            placements.append(Placement(f"cones[{k}] ({entry!r})", entry, start))
            run_stop += entry.dim
            # A run of sets stays one piece, since a graph with thousands of splits is slow to differentiate.
            if k + 1 == len(entries) or not is_set[k + 1]:
                rows = stacked if run_stop - run_start == stacked.numel() else stacked[run_start:run_stop]
                blocks[f"nlp['G'][{run_start}:{run_stop}]"] = [rows]
                run_start = run_stop
        else:
            label = f"cones[{k}] ({entry.kind if entry.name is None else repr(entry.name)})"
            for part in entry.parts:
                _require_kind(part, kind, label)
            placements.append(Placement(label, entry.cone, start, entry.kind == "rotated_soc"))
            blocks[label] = entry._coordinates()
            mirrors += [(mirror, _as_kind(matrix, kind)) for mirror, matrix in entry._mirrors(label)]
        start += placements[-1].cone.dim
    return placements, blocks, mirrors


def _require_rows_for_sets(sets: list[tuple[int, Any]], rows: int) -> None:
    """`sets` are the entries of `cones` that are no Constraint, each with its position."""
    for k, entry in sets:
        if not isinstance(entry, Cone):
            raise ModelError(
                f"cones[{k}] is a {type(entry).__name__}. Use a constraint such as scp.soc(t, v) or scp.psd(M), "
                "or a set such as scp.SecondOrder(3) for rows of nlp['G']."
            )
    if (taken := sum(entry.dim for _, entry in sets)) != rows:
        raise ModelError(f"nlp['G'] has {rows} rows, but the sets in cones take {taken}.")


def _function_of(x: Expression, p: Expression, outputs: list[Expression], named: _Named) -> ca.Function:
    """The Function (x, p) -> outputs; an error names the piece of the model that has a free symbol."""
    try:
        function = ca.Function("values", [x, p], outputs, {"allow_free": True})
    except RuntimeError:
        raise ModelError("A symbol appears twice in nlp['x'] and nlp['p']. List each one once.") from None
    if function.has_free():
        for what, expressions in named.items():
            if free := ca.Function("piece", [x, p], [*expressions], {"allow_free": True}).get_free():
                raise ModelError(f"{what} depends on the free symbol {free[0]!r}. Add it to nlp['x'] or nlp['p'].")
    return function


def _symmetry_check(x: Expression, p: Expression, mirrors: list[Any]) -> SymmetryCheck:
    """Refuses a matrix that is not symmetric at random points. The result says what each call must still check."""
    try:
        check = SymmetryCheck([x, p], mirrors)
    except RuntimeError:  # a free symbol above the diagonal, which G never reads
        _function_of(x, p, [matrix for _, matrix in mirrors], {mirror.what: [matrix] for mirror, matrix in mirrors})
        raise
    if not check.pending:
        return check
    # Random values of p say nothing of the others if the matrix has a kink, a step or a table.
    check.conditional = reads_input(check.function, 1) and not is_analytic(check.function)
    # An integrator or a Callback may be undefined outside the bounds, so it waits for a call.
    if not is_transparent(check.function):
        return check
    faults, check.pending = check.faults(check.generic_points())
    check.conditional |= bool(faults)
    # A matrix of parameters may be given symmetric or skew values, as ones and zeros are.
    for value in (1.0, 0.0) if faults else ():
        remaining, _ = check.faults([point, np.full(p.numel(), value)] for point, _ in check.generic_points())
        faults = {k: fault for k, fault in faults.items() if k in remaining}
    if faults:
        raise ModelError(faults[min(faults)])
    return check
