"""Writes the one formula of a set of copies.

One copy, the pattern, lends its symbols and its expressions. A number that differs between the copies becomes a symbol
of `data`, and only the nodes above such a number are built anew.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..degree import AFFINE
from ..expressions import Expression, Indices, Vector, nonzeros
from .graph import NUMBER, Graph
from .search import Copies
from .stage import Stage
from .tape import is_unary
from .terms import FIRST_ROW, OBJECTIVE, RESIDUAL


def repeated_stage(graph: Graph, copies: Copies, is_offered: NDArray[np.bool_]) -> Stage:
    """`is_offered` marks the nodes of the graph that the values may want from a stage."""
    # A copy may have one node at several places. The pattern has not, so its nodes rise from place to place.
    pattern = int(np.argmax((np.diff(copies.nodes, axis=0) > 0).all(axis=0)))
    own = copies.nodes[:, pattern]
    variables = copies.nodes[graph.is_variable(own)]  # [place, copy], as the next three
    parameters = copies.nodes[graph.is_parameter(own)]
    computed = copies.nodes[graph.is_computed(own)]
    offered = computed[is_offered[computed].any(axis=1)]
    own_computed, own_terms = computed[:, pattern], copies.term_node[:, pattern]

    # Each operand that is NUMBER, in the order of its user's place and then of its side.
    user, side = np.nonzero(graph.operands[own_computed] == NUMBER)
    operand_numbers = graph.numbers[computed[user], side[:, None]]  # [operand, copy]
    is_rebuilt = _are_above(graph, own_computed, own_computed[user[_varies(operand_numbers)]])
    operand_numbers = operand_numbers[is_rebuilt[user]]
    data, numbers, stand_ins = _stand_ins(np.concatenate([operand_numbers, copies.term_weight]))
    of_operands, of_weights = stand_ins[: len(operand_numbers)], stand_ins[len(operand_numbers) :]

    wanted = np.concatenate([own_terms, offered[:, pattern]])
    formula = _formulas(graph, wanted, own_computed[is_rebuilt], of_operands)
    leaders, sums = _sums_by_leader([formula[node] for node in own_terms.tolist()], of_weights, copies.leader)
    totals = copies.term_total[leaders]  # [sum, copy]
    is_row = totals[:, pattern] >= FIRST_ROW
    terms_of_rows = own_terms[copies.term_total[:, pattern] >= FIRST_ROW]
    return Stage(
        x=graph.expressions(variables[:, pattern]),
        p=graph.expressions(parameters[:, pattern]),
        data=data,
        f=nonzeros(sums, np.flatnonzero(totals[:, pattern] == OBJECTIVE)),
        c=nonzeros(sums, np.flatnonzero(is_row)),
        r=nonzeros(sums, np.flatnonzero(totals[:, pattern] == RESIDUAL)),
        variables=graph.places_in_x(variables),
        parameters=graph.places_in_p(parameters),
        numbers=numbers,
        rows=totals[is_row] - FIRST_ROW,
        has_guards=graph.has_guards(own_computed),
        has_curved_rows=bool((graph.degree[terms_of_rows] > AFFINE).any()),
        offered=ca.vcat([formula[node] for node in offered[:, pattern].tolist()]),
        offered_nodes=offered,
    )


def _varies(table: Vector) -> NDArray[np.bool_]:
    """For each number of a table [number, copy], whether it differs between copies. Bits count, so NaN equals NaN."""
    bits = table.view(np.int64)
    return (bits != bits[:, :1]).any(axis=1)


def _are_above(graph: Graph, nodes: Indices, sources: Indices) -> NDArray[np.bool_]:
    """Which of the sorted `nodes` are among the sources, or are computed from them."""
    found = set(sources.tolist())
    if not found:
        return np.zeros(nodes.size, dtype=bool)
    for node, first, second in zip(nodes.tolist(), *graph.operands[nodes].T.tolist(), strict=True):
        if first in found or second in found:
            found.add(node)
    return np.array([node in found for node in nodes.tolist()])


def _stand_ins(table: Vector) -> tuple[Expression, Vector, list[Expression]]:
    """For a table [number, copy]: the symbols `data`, their own table, and the SX that stands for each number.

    That is a constant if all copies agree. Numbers that vary in the same way share a symbol.
    """
    varies = _varies(table).tolist()
    keys = [(values if varying else values[:1]).tobytes() for values, varying in zip(table, varies, strict=True)]
    example = {key: number for number, key in enumerate(keys)}
    varying_numbers = [number for number in example.values() if varies[number]]
    data = ca.SX.sym("data", len(varying_numbers))
    stand_in = {keys[number]: symbol for number, symbol in zip(varying_numbers, _entries(data), strict=True)}
    stand_in |= {key: ca.SX(float(table[number, 0])) for key, number in example.items() if not varies[number]}
    return data, table[varying_numbers], [stand_in[key] for key in keys]


def _formulas(graph: Graph, wanted: Indices, rebuilt: Indices, stand_ins: list[Expression]) -> dict[int, Expression]:
    """An SX for each wanted node. The sorted nodes `rebuilt` take the stand-ins in turn as their numbers."""
    needed = np.concatenate([wanted, graph.operands[rebuilt].ravel()])
    lent = np.setdiff1d(needed[needed != NUMBER], rebuilt)
    formula = dict(zip(lent.tolist(), _entries(graph.expressions(lent)), strict=True))
    numbers = iter(stand_ins)
    for node, operation, operands in zip(
        rebuilt.tolist(), graph.operation[rebuilt].tolist(), graph.operands[rebuilt].tolist(), strict=True
    ):
        first, second = (next(numbers) if operand == NUMBER else formula[operand] for operand in operands)
        formula[node] = ca.SX.unary(operation, first) if is_unary(operation) else ca.SX.binary(operation, first, second)
    return formula


def _sums_by_leader(
    terms: list[Expression], weights: list[Expression], leader: Indices
) -> tuple[list[int], Expression]:
    """The distinct leaders, and a column with the sum of weight * term for each."""
    sums: dict[int, Expression] = {}
    for term, weight, first in zip(terms, weights, leader.tolist(), strict=True):
        product = ca.SX.binary(ca.OP_MUL, weight, term)
        sums[first] = ca.SX.binary(ca.OP_ADD, sums[first], product) if first in sums else product
    return list(sums), ca.vcat(list(sums.values()))


def _entries(column: Expression) -> list[Expression]:
    return list(ca.vertsplit(column)) if column.numel() else []
