"""The derivatives of a sum of products of affine factors, by sparse algebra.

Least squares is such a sum. Its terms are long, and a Hessian for each would cost far more than one sparse product.
For f = sum of w a(x) b(x), with the constant slopes a' and b' as columns,

    gradient = sum of w (a' b + b' a)        Hessian = sum of w (a' b'^T + b' a'^T)

The gradient takes the values of a and b as they were written, so it keeps the digits of a small residual.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from ..degree import CONSTANT
from ..memory import require_room_for_products
from .chain import is_arithmetic
from .graph import Graph
from .records import NO_TRIPLETS, Triplets, ranges
from .terms import Terms, multiplied_out


@dataclass(frozen=True)
class Quadratic:
    gradient: Terms  # total j is entry j. A chain can compute the nodes with no kernel.
    hessian: Triplets  # the upper triangle


def quadratic_form(graph: Graph, terms: Terms) -> Quadratic | None:
    """The derivatives of the sum of `terms`. None unless each is constant, or a product of two factors.

    A factor must be a sum of numbers times variables, and of constants that a chain can compute.
    """
    products = terms[graph.degree[terms.node] > CONSTANT]
    count = len(products)
    if not count:
        return Quadratic(products, NO_TRIPLETS)
    if not np.isin(graph.operation[products.node], (ca.OP_MUL, ca.OP_SQ)).all():
        return None
    # Product k has the factors k and count + k. Those of a square are the same node.
    factors = Terms.of_nodes(graph.operands[products.node].T.ravel(), graph.numbers[products.node].T.ravel())
    distinct, distinct_of_factor = np.unique(factors.node, return_inverse=True)
    expanded = multiplied_out(graph, Terms(np.arange(distinct.size), distinct, np.ones(distinct.size)))
    is_variable = graph.is_variable(expanded.node)
    if (graph.degree[expanded.node[~is_variable]] > CONSTANT).any() or not is_arithmetic(graph, factors.node):
        return None

    distinct_slopes = expanded[is_variable]
    starts = np.searchsorted(distinct_slopes.total, np.arange(distinct.size + 1))
    lengths = np.diff(starts)[distinct_of_factor]  # [factor]
    require_room_for_products(lengths[:count], lengths[count:])

    # From here on, arrays have an entry for each nonzero of each factor's slope.
    factor, position = ranges(starts[distinct_of_factor], lengths)
    slopes = distinct_slopes[position]
    variable = graph.places_in_x(slopes.node)
    partner = (factor + count) % (2 * count)
    weighted_slope = products.weight[factor % count] * slopes.weight

    gradient = Terms(variable, factors.node[partner], weighted_slope * factors.weight[partner]).merged()
    gradient_by_factor = sparse.csr_matrix((weighted_slope, (variable, partner)), (graph.n, 2 * count))
    factor_by_variable = sparse.csr_matrix((slopes.weight, (factor, variable)), (2 * count, graph.n))
    upper = sparse.triu(gradient_by_factor @ factor_by_variable, format="coo")
    return Quadratic(gradient, Triplets(upper.row.astype(int), upper.col.astype(int), upper.data))
