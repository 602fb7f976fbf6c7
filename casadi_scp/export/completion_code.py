"""The C that completes the multipliers of split matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..chordal.model import SplitPlacement
from ..chordal.split import Split
from ..model.model import Model
from . import c_text
from .shapes import Shapes


@dataclass(frozen=True)
class CompletionCode:
    source: str = "#define scp_complete_sigma(multipliers, sigma, scratch) /* no matrix is split */\n"
    reals: int = 0  # of scratch


def completion_code(model: Model, shapes: Shapes) -> CompletionCode:
    entries = {k: entry for k, entry in enumerate(model.placements) if isinstance(entry, SplitPlacement)}
    if not entries:
        return CompletionCode()
    splits = [entry.split for entry in entries.values()]
    cliques = [clique for split in splits for clique in split.cliques]
    starts = np.cumsum([0, *(clique.nodes.size for clique in cliques)])
    # sigma is weight * duals where G is rows / weight, so the shapes' terms, which give G, need weight^2 to give sigma.
    squares = np.ones(model.cone.dim)
    for entry in entries.values():
        squares[entry.rows] = entry.split.weight**2
    tables = {
        "split_cone": list(entries),
        "split_order": [split.whole.order for split in splits],
        "split_clique": np.cumsum([0, *(len(split.cliques) for split in splits)]),
        "split_term": [shapes.first_term[k : k + 2] for k in entries],
        "split_square": squares,
        "clique_start": starts,
        "clique_own": starts[:-1] + [clique.shared.size for clique in cliques],
        "clique_node": np.concatenate([clique.nodes[np.r_[clique.shared, clique.own]] for clique in cliques]),
    }
    arrays = "".join(c_text.array(f"scp_{name}", np.asarray(table)) for name, table in tables.items())
    return CompletionCode(c_text.render("completion.c", tables=arrays, count=len(splits)), max(map(_scratch, splits)))


def _scratch(split: Split) -> int:
    """The doubles of `by_node`, `column` and `factor` in the template."""
    order, parts = split.whole.order, split.whole.parts
    largest_block = parts * max(cone.order for cone in split.cones)
    return order + parts * order + largest_block**2
