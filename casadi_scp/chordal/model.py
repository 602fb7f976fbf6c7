"""A model whose sparse matrix inequalities are split. The routes solve it as any other."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..algebra import Cone, Hermitian, Product
from ..model.constraints import Constraint, Placement
from ..model.evaluator import Evaluator
from ..model.expressions import Expression, Vector, as_column, from_sparse, nonzeros
from ..model.instance import Instance
from ..model.memory import require_room_for_model
from ..model.model import Model, as_cone_list, read_nlp
from ..model.symmetry import Mirror
from ..options import Options
from .completion import complete, overlaps_for
from .cost import coordinates
from .pattern import Entries, Zeros, entries_of_matrices, entries_of_rows
from .split import Split
from .tree import Clique, clique_tree, may_gain

_DENSE = 0.5  # with this share of its entries, a matrix has no small cliques
_NAMED_NODES = 4


def build_model(nlp: Mapping[str, Any], cones: Any, options: Options) -> Model:
    """The user's problem, with its matrices split as the option `chordal` asks."""
    constraints = as_cone_list(cones)
    candidates = [k for k, constraint in enumerate(constraints) if _is_candidate(constraint, options.chordal)]
    if candidates:
        given = read_nlp(nlp)
        if splits := _split_matrices(given, constraints, candidates, options):
            rewritten = [splits.get(k, constraint) for k, constraint in enumerate(constraints)]
            return SplitModel(given | {"G": _rows_left(given, constraints, splits)}, rewritten, options)
    return Model(nlp, constraints, options.expand, options.hessian)


@dataclass(frozen=True, eq=False)
class _SplitConstraint(Constraint):
    """`cone` is the product of the cliques' cones. `parts` are the user's, and are only checked."""

    split: Split = field(kw_only=True)
    rows: Expression = field(kw_only=True)  # of the split, in x, p and the overlaps
    overlaps: Expression = field(kw_only=True)  # the symbols
    original: Constraint | Cone = field(kw_only=True)

    def _coordinates(self) -> tuple[Expression, ...]:
        return (self.rows,)

    def _mirrors(self, label: str) -> Iterator[tuple[Mirror, Expression]]:
        return self.original._mirrors(label) if isinstance(self.original, Constraint) else iter(())


@dataclass(frozen=True)
class SplitPlacement(Placement):
    """The rows of all the cliques of one matrix, whose multiplier the user sees whole."""

    split: Split = field(kw_only=True)

    @property
    def user_cone(self) -> Cone:
        return self.split.whole

    def pieces(self) -> list[Placement]:
        split = self.split
        return [
            Placement(f"{self.label} in its rows {_listed(clique)}", cone, self.start + start)
            for clique, cone, start in zip(split.cliques, split.cones, split.starts.tolist(), strict=False)
        ]

    def to_user(self, coordinates: Vector) -> NDArray[Any]:
        return complete(self.split, coordinates)

    def from_user(self, value: Any) -> Vector:
        whole = Placement(self.label, self.split.whole, 0).from_user(value)
        return self.split.duals(whole[self.split.pattern])


class SplitModel(Model):
    """x is followed by the overlap variables."""

    def __init__(self, given: Mapping[str, Expression], constraints: list[Any], options: Options) -> None:
        x, overlaps = given["x"], [entry.overlaps for entry in constraints if isinstance(entry, _SplitConstraint)]
        nlp = {**given, "x": ca.vertcat(as_column(x), *overlaps)}
        super().__init__(nlp, constraints, options.expand, options.hessian)
        self.n_user, self.x_shape = x.numel(), x.shape
        self.placements = [
            SplitPlacement(whole.label, whole.cone, whole.start, split=entry.split)
            if isinstance(entry, _SplitConstraint)
            else whole
            for entry, whole in zip(constraints, self.placements, strict=True)
        ]
        self.user_cone = Product([entry.user_cone for entry in self.placements])
        self.splits = [entry for entry in self.placements if isinstance(entry, SplitPlacement)]

    def with_overlaps(self, instance: Instance) -> Instance:
        """The instance with overlaps that suit its x0, for a warm start that brings none."""
        x = instance.x0.clip(instance.lower[: self.n], instance.upper[: self.n])
        G = Evaluator(self.derivatives(), instance.p).values(x)[1][self.cone_rows]
        overlaps = [overlaps_for(entry.split, entry.split.total(G[entry.rows])) for entry in self.splits]
        return replace(instance, x0=np.concatenate([instance.x0[: self.n_user], *overlaps]))

    def describe_row(self, row: int) -> str:
        for entry in self.splits:
            if 0 <= (k := row - self.cone_rows.start - entry.start) < entry.cone.dim:
                return f"row {entry.split.pattern[entry.split.place[k]]} of {entry.label}"
        return super().describe_row(row)


def _listed(clique: Clique) -> str:
    nodes = clique.nodes[clique.own].tolist()
    return ", ".join(map(str, nodes if len(nodes) <= _NAMED_NODES else [*nodes[:2], "...", nodes[-1]]))


def _cone_of(constraint: Any) -> Any:
    return constraint.cone if isinstance(constraint, Constraint) else constraint


def _is_candidate(constraint: Any, chordal: bool | str) -> bool:
    cone = _cone_of(constraint)
    if not chordal or not isinstance(cone, Hermitian) or cone.parts > 2 or cone.order < 2:
        return False
    return chordal is True or may_gain(cone.order, cone.parts)


def _starts_in_G(constraints: list[Any]) -> list[int]:
    """The first row of nlp["G"] that each takes, and then their number. Only sets take any."""
    return np.cumsum([0, *(entry.dim if isinstance(entry, Cone) else 0 for entry in constraints)]).tolist()


def _split_matrices(
    given: Mapping[str, Expression], constraints: list[Any], candidates: list[int], options: Options
) -> dict[int, _SplitConstraint]:
    """By their place in `constraints`. There are none for input that `Model` is going to refuse."""
    kind, starts = type(given["x"]), _starts_in_G(constraints)
    G = as_column(given.get("G", kind(0, 1)))
    matrices = [part for k in candidates if isinstance(constraints[k], Constraint) for part in constraints[k].parts]
    if starts[-1] != G.numel() or not all(isinstance(matrix, kind | ca.DM) for matrix in matrices):
        return {}
    # One column of all that G and the matrices store, since their graphs may have much in common.
    values = ca.vcat([kind(0, 1), *map(nonzeros, [G, *matrices])])
    zeros = Zeros(values, may_expand=options.expand is not False)
    stored_rows = np.array(G.row(), dtype=int)
    splits, next_value = {}, stored_rows.size
    for k in candidates:
        constraint = constraints[k]
        if isinstance(constraint, Constraint):
            entries = entries_of_matrices(constraint.parts, next_value)
            next_value += sum(part.nnz() for part in constraint.parts)
        else:
            entries = entries_of_rows(constraint, starts[k], stored_rows)
        if split := _split_constraint(constraint, entries, values, zeros, always=options.chordal is True):
            splits[k] = split
    return splits


def _split_constraint(
    original: Any, entries: Entries, values: Expression, zeros: Zeros, always: bool
) -> _SplitConstraint | None:
    """None if the matrix is best left whole."""
    whole = _cone_of(original)
    if not always and np.count_nonzero(~zeros.suspected[entries.source]) > _DENSE * whole.dim:
        return None
    entries = entries.chosen(~zeros.proved()[entries.source])
    cliques = clique_tree(whole.order, whole.parts, entries.row, entries.column, always=always)
    if not cliques:
        return None
    require_room_for_model(0, sum(coordinates(clique.nodes.size, whole.parts) for clique in cliques))
    split = Split(whole, cliques)
    overlaps = type(values).sym("overlap", split.overlap_rows.size)
    is_set = isinstance(original, Cone)
    return _SplitConstraint(
        kind=repr(original) if is_set else original.kind,
        cone=Product(split.cones),
        parts=() if is_set else original.parts,
        name=None if is_set else original.name,
        split=split,
        rows=_rows(split, entries, nonzeros(values, entries.source), overlaps),
        overlaps=overlaps,
        original=original,
    )


def _rows(split: Split, entries: Entries, values: Expression, overlaps: Expression) -> Expression:
    """The rows of the split, as one sparse product with the entries' `values` and the `overlaps`."""
    rows = split.rows_of(entries.part, entries.row, entries.column)
    weights = split.weight[rows] * entries.scale
    placing = sparse.csc_matrix((weights, (rows, np.arange(rows.size))), (split.weight.size, rows.size))
    return from_sparse(sparse.hstack([placing, split.overlaps])) @ ca.vertcat(values, overlaps)


def _rows_left(given: Mapping[str, Expression], constraints: list[Any], splits: Iterable[int]) -> Expression:
    """Those of nlp["G"] that are in no split matrix, or None if there is no G."""
    if "G" not in given:
        return None
    starts = _starts_in_G(constraints)
    cuts = [0, *(cut for k in splits for cut in (starts[k], starts[k + 1])), starts[-1]]
    kept_and_split_in_turn = ca.vertsplit(as_column(given["G"]), cuts)
    return ca.vcat(kept_and_split_in_turn[::2])
