"""Estimates of the work in an MX graph, which look inside calls, maps and accumulations.

The unit of cost is that of expanding one scalar operation, about 5 µs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from random import Random
from typing import NamedTuple

import casadi as ca

from ..expressions import Expression, mapped_function
from .steps import MOVES, SPLITS, Step, steps_of

WITHOUT_ARITHMETIC = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, *MOVES, *SPLITS}
_PRODUCTS = {ca.OP_MTIMES, ca.OP_BILIN, ca.OP_DOT}

# Three times the cost of evaluating each, as written, in one sweep of each of thirty Newton steps.
_RUN_NODE = 9.0  # an MX node, whatever its size
_RUN_ENTRY = 0.1  # an entry of an MX node
_RUN_PRODUCT = 0.04  # a scalar operation of a matrix product
_RUN_SCALAR = 0.45  # an operation of an SX Function

_SAMPLED_PRODUCTS, _SAMPLED_OTHERS = 160, 16  # nodes of one Function, for a first look


class Callee(NamedTuple):
    identity: int
    nodes: int  # if it is MX
    operations: int  # if it is SX


@dataclass(frozen=True)
class Work:
    """Of one evaluation of some nodes, or of a Function."""

    scalars: float = 0.0  # the operations of its expansion
    serial: float = 0.0  # those on its longest path of nodes, which cannot be copies of one another
    running: float = 0.0  # the cost of evaluating it as written
    callees: frozenset[Callee] = frozenset()  # at any depth. As written, each is differentiated once.


def together(works: list[Work]) -> Work:
    """Of steps whose `serial` counts from the inputs."""
    return Work(
        sum(work.scalars for work in works),
        max((work.serial for work in works), default=0.0),
        sum(work.running for work in works),
        frozenset().union(*(work.callees for work in works)),
    )


class Works:
    """Remembers the work of each Function that it meets."""

    def __init__(self) -> None:
        self._of_functions: dict[int, Work] = {}

    def of_steps(self, steps: list[Step]) -> list[Work]:
        """The work of each step, with `serial` counted from the inputs."""
        works: list[Work] = []
        for step in steps:
            own = self._of_step(step)
            before = max((works[k].serial for k in step.operands), default=0.0)
            works.append(Work(own.scalars, before + own.serial, own.running, own.callees))
        return works

    def _of_step(self, step: Step) -> Work:
        if step.operation != ca.OP_CALL:
            return _work_of_node(step.operation, step.node)
        work = self._of_function(step.node.which_function())
        return replace(work, running=work.running + _RUN_NODE)

    def _of_function(self, function: ca.Function) -> Work:
        if hash(function) not in self._of_functions:
            self._of_functions[hash(function)] = self._measured(function)
        return self._of_functions[hash(function)]

    def _measured(self, function: ca.Function) -> Work:
        if (inner := mapped_function(function)) is not None:
            one, copies = self._of_function(inner), _copies(function, inner)
            return replace(one, scalars=copies * one.scalars, running=copies * one.running)
        if function.is_a("SXFunction"):
            count = function.n_instructions()
            return Work(count, count, _RUN_SCALAR * count, frozenset([Callee(hash(function), 0, count)]))
        if not function.is_a("MXFunction"):  # it is never expanded
            return Work()
        steps = steps_of(function)
        whole = together(self.of_steps(steps))
        return replace(whole, callees=whole.callees | {Callee(hash(function), len(steps), 0)})


class Sample:
    """A first look at a graph, from a few of its nodes. It is the same each time."""

    def __init__(self) -> None:
        self.nodes = 0  # of the distinct MX Functions that were met
        self._of_functions: dict[int, float] = {}

    def scalars(self, function: ca.Function) -> float:
        """About the operations of its expansion."""
        if (inner := mapped_function(function)) is not None:
            return _copies(function, inner) * self.scalars(inner)
        if not function.is_a("MXFunction"):
            return function.n_instructions() if function.is_a("SXFunction") else 0
        if hash(function) not in self._of_functions:
            self.nodes += function.n_instructions()
            # The work vector holds the largest node, which a sample may miss.
            self._of_functions[hash(function)] = max(self._scalars_of_nodes(function), function.sz_w())
        return self._of_functions[hash(function)]

    def _scalars_of_nodes(self, function: ca.Function) -> float:
        calls, products, others = list[int](), list[int](), list[int]()
        operations = [*map(function.instruction_id, range(function.n_instructions()))]
        for k, operation in enumerate(operations):
            if operation not in WITHOUT_ARITHMETIC:
                (calls if operation == ca.OP_CALL else products if operation in _PRODUCTS else others).append(k)
        scalars = sum((self.scalars(function.instruction_MX(k).which_function()) for k in calls), 0.0)
        for steps, most in (products, _SAMPLED_PRODUCTS), (others, _SAMPLED_OTHERS):
            sample = steps if len(steps) <= most else Random(0).sample(steps, most)
            in_sample = sum(_work_of_node(operations[k], function.instruction_MX(k)).scalars for k in sample)
            scalars += in_sample * len(steps) / max(len(sample), 1)
        return scalars


def _copies(repeated: ca.Function, inner: ca.Function) -> float:
    """Of a map. Its inputs or its outputs may be shared by the copies, but seldom both."""
    return max(repeated.nnz_in() / max(1, inner.nnz_in()), repeated.nnz_out() / max(1, inner.nnz_out()))


def _work_of_node(operation: int, node: Expression) -> Work:
    """For a node that is no call. Its entries count as copies of one another, as do the columns of a product."""
    if operation in WITHOUT_ARITHMETIC:
        return Work(running=_RUN_NODE)
    if operation == ca.OP_MTIMES:  # z + left @ right
        left, right = node.dep(1), node.dep(2)
        scalars = 2 * left.nnz() * right.nnz() / max(1, right.size1())
        return Work(scalars, scalars / max(1, right.size2()), _RUN_NODE + _RUN_PRODUCT * scalars)
    if operation in _PRODUCTS:
        scalars = node.n_dep() * node.dep(0).nnz()
        return Work(scalars, 1, _RUN_NODE + _RUN_PRODUCT * scalars)
    scalars = max(node.nnz(), node.dep(0).nnz() if node.n_dep() else 0)
    return Work(scalars, 1, _RUN_NODE + _RUN_ENTRY * scalars)
