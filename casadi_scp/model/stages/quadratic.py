"""The derivatives of a sum of products of affine forms, by sparse algebra.

Least squares is such a sum. Its terms are long, and a Hessian for each would cost far more than their one product.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
from scipy import sparse

from .chain import is_arithmetic
from .graph import Graph
from .terms import Terms, multiplied_out


@dataclass(frozen=True)
class Quadratic:
    hessian: Terms  # the upper triangle: `node` is the column
    slope: Terms  # the gradient, in the factors as they were written, so that it keeps the digits of a small residual


def quadratic_form(graph: Graph, terms: Terms) -> Quadratic | None:
    """The derivatives of the sum of `terms`, unless the numbers of its Hessian depend on p."""
    terms = terms[graph.degree[terms.node] > 0]
    operation = graph.operation[terms.node]
    if not ((operation == ca.OP_MUL) | (operation == ca.OP_SQ)).all():
        return None
    if not len(terms):
        return Quadratic(terms, terms)
    count = len(terms)
    factors = Terms.whole(graph.operands[terms.node].T.ravel(), graph.numbers[terms.node].T.ravel())
    forms = multiplied_out(graph, factors)
    if (forms.node >= graph.leaves).any() or not is_arithmetic(graph, factors.node):
        return None
    # The gradient of w a b is w (a' b + b' a): the slope of each factor, times the other one.
    forms = forms[graph.is_variable(forms.node)]
    variable, other = forms.node - 1, (forms.row + count) % (2 * count)
    weight = forms.weight * terms.weight[forms.row % count]
    slope = Terms(variable, factors.node[other], weight * factors.weight[other]).merged()
    left = sparse.csr_matrix((weight, (variable, other)), (graph.n, 2 * count))
    right = sparse.csr_matrix((forms.weight, (forms.row, variable)), (2 * count, graph.n))
    upper = sparse.triu(left @ right, format="coo")
    return Quadratic(Terms(upper.row.astype(int), upper.col.astype(int), upper.data), slope)
