"""The derivatives of a sum of products of affine forms, by sparse algebra.

Least squares is such a sum. Its terms are long, and a Hessian for each would cost far more than their one product.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from .graph import Graph
from .terms import Terms, multiplied_out


@dataclass(frozen=True)
class Quadratic:
    hessian: Terms  # the upper triangle: `node` is the column
    slope: Terms  # the gradient at zero, in NUMBER and the parameters


def quadratic_form(graph: Graph, terms: Terms) -> Quadratic | None:
    """The derivatives of the sum of `terms`, unless the numbers of its Hessian depend on p."""
    terms = terms[graph.degree[terms.node] > 0]
    operation = graph.operation[terms.node]
    if not ((operation == ca.OP_MUL) | (operation == ca.OP_SQ)).all():
        return None
    if not len(terms):
        return Quadratic(terms, terms)
    nodes, count = terms.node, len(terms)
    forms = multiplied_out(graph, Terms.whole(graph.operands[nodes].T.ravel(), graph.numbers[nodes].T.ravel()))
    if (forms.node >= graph.leaves).any():
        return None
    weight = forms.weight * np.concatenate([terms.weight, np.ones(count)])[forms.row]
    # Stacked, [weight first; second]' [second; weight first] is the symmetric matrix of the sum in [1; x; p].
    left = sparse.csr_matrix((weight, (forms.node, forms.row)), (graph.leaves, 2 * count))
    right = sparse.csr_matrix((weight, ((forms.row + count) % (2 * count), forms.node)), (2 * count, graph.leaves))
    product = (left @ right).tocoo()
    entries = Terms(product.row.astype(int) - 1, product.col.astype(int), product.data)
    entries = entries[graph.is_variable(entries.row + 1)]
    is_curvature = graph.is_variable(entries.node)
    upper = entries[is_curvature & (entries.row < entries.node)]
    return Quadratic(Terms(upper.row, upper.node - 1, upper.weight), entries[~is_curvature])
