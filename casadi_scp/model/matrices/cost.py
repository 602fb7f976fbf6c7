"""Which parts of an MX model are cheaper as they stand than expanded to scalars. The choice affects speed alone.

An expanded part is evaluated up to ten times faster, which repeated solves repay. So a part is expanded unless that
makes the first answer over three times as late. With the estimates of work.py, and s forward sweeps for its Hessian:

    expanded    scalars + (_UNREPEATED + _UNREPEATED_A_SWEEP s) serial
    kept        _WRITTEN_NODE nodes + s (running + _WRITTEN_SCALAR operations)

The constants of `kept` hold the factor of three. Linear and quadratic data are not differentiated, so s and `serial`
are zero for them.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cache

import casadi as ca
import numpy as np

from ..degree import AFFINE, QUADRATIC
from .steps import Step
from .work import WITHOUT_ARITHMETIC, Sample, Works, together

_NEGLIGIBLE = 10_000  # all that would be kept is expanded anyway, if that costs no more

# An expanded operation that does not repeat is also differentiated: once in reverse, and then for each sweep.
_UNREPEATED, _UNREPEATED_A_SWEEP = 4.0, 0.2
_WRITTEN_NODE = 100.0  # to differentiate an MX node
_WRITTEN_SCALAR = 2.4  # to differentiate an operation of an SX Function, for each sweep


@dataclass
class _Part:
    """Steps that compute, and whose results no other part uses."""

    steps: list[int] = field(default_factory=list)
    feeds_rows: bool = False  # and not only terms of the objective


def may_be_heavy(function: ca.Function) -> bool:
    """A first look, since walking a long graph of small nodes would cost as much as expanding it."""
    sample = Sample()
    scalars = sample.scalars(function)
    return scalars > _NEGLIGIBLE / (1 + _UNREPEATED) and scalars > _WRITTEN_NODE * sample.nodes


def heavy_nodes(function: ca.Function, steps: list[Step], degrees: list[int]) -> set[int]:
    """The steps that should stay MX. The Function's first output holds the terms of the objective, the others rows."""
    of_steps, parts = Works().of_steps(steps), _parts(steps)
    works = [together([of_steps[k] for k in part.steps]) for part in parts]
    # Parts share the cost of differentiating a Function, and those of one size are taken for copies.
    parts_calling = Counter(callee for work in works for callee in work.callees)
    parts_of_size = Counter(work.scalars for work in works)
    sweeps = cache(lambda: _sweeps(function))

    heavy, cost_of_heavy = set(), 0.0
    for part, work in zip(parts, works, strict=True):
        nodes = len(part.steps) + sum(callee.nodes / parts_calling[callee] for callee in work.callees)
        operations = sum(callee.operations / parts_calling[callee] for callee in work.callees)
        degree = max(degrees[k] for k in part.steps)
        is_data = not work.callees and degree <= (AFFINE if part.feeds_rows else QUADRATIC)
        serial = 0.0 if is_data else work.serial / parts_of_size[work.scalars]
        expanded, kept = work.scalars + _UNREPEATED * serial, _WRITTEN_NODE * nodes
        if expanded > kept and not is_data:  # counting the sweeps takes a pattern, so a cheap part does without
            expanded += sweeps() * _UNREPEATED_A_SWEEP * serial
            kept += sweeps() * (work.running + _WRITTEN_SCALAR * operations)
        if expanded > kept:
            heavy.update(part.steps)
            cost_of_heavy += expanded
    return heavy if cost_of_heavy > _NEGLIGIBLE else set()


def _sweeps(function: ca.Function) -> float:
    """About as many as a long row has variables. A few dense rows take reverse sweeps, and do not count."""
    patterns = (function.jac_sparsity(k, 0, True) for k in range(function.n_out()) if function.nnz_out(k))
    row_lengths = np.concatenate([np.diff(pattern.T.colind()) for pattern in patterns])
    return max(1.0, float(np.quantile(row_lengths, 0.9)))


def _parts(steps: list[Step]) -> list[_Part]:
    """A step that computes joins the parts of its operands. One that only moves entries joins nothing."""
    leader = list(range(len(steps)))  # a forest, with a tree for each part

    def root_of(k: int) -> int:
        while leader[k] != k:
            leader[k] = leader[leader[k]]
            k = leader[k]
        return k

    holds: list[set[int]] = []  # for each step, the computing steps whose entries it has
    for k, step in enumerate(steps):
        held = set().union(*(holds[operand] for operand in step.operands))
        if step.operation not in WITHOUT_ARITHMETIC:
            for source in held:
                leader[root_of(source)] = k
            held = {k}
        holds.append(held)

    parts: dict[int, _Part] = {}
    for k, step in enumerate(steps):
        if step.operation not in WITHOUT_ARITHMETIC:
            parts.setdefault(root_of(k), _Part()).steps.append(k)
        elif step.operation == ca.OP_OUTPUT and step.port > 0:
            for source in holds[k]:
                parts[root_of(source)].feeds_rows = True
    return list(parts.values())
