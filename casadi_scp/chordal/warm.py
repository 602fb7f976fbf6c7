"""Warm starts between models that may split their matrices differently, or not at all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..analysis.outcome import Outcome
from ..model.instance import Instance, read_multipliers
from ..model.model import Model
from .model import SplitModel


def continued(model: Model, instance: Instance, source: Model, last: Outcome) -> Instance:
    """`instance` with the multipliers of `last`, a solve of `source`, and with overlaps that go with them.

    The two models must have the same sizes and cones in the user's terms.
    """
    if _split_alike(model, source):
        x0 = np.concatenate([instance.x0[: model.n_user], last.x[model.n_user :]])
        return replace(instance, x0=x0, multipliers=last.multipliers.copy())
    lam_x, lam_c = last.multipliers[: source.n_user], last.multipliers[source.n :]
    in_users_shapes = [lam_x, lam_c[source.g_rows], lam_c[source.h_rows], source.split_sigma(last.multipliers)]
    return with_overlaps(model, replace(instance, multipliers=read_multipliers(model, in_users_shapes)))


def with_overlaps(model: Model, instance: Instance) -> Instance:
    """A warm instance gets overlaps that suit its x0. Those of a cold one stay zero."""
    is_warm = instance.multipliers is not None
    return model.with_overlaps(instance) if is_warm and isinstance(model, SplitModel) else instance


def _split_alike(first: Model, second: Model) -> bool:
    """Whether the two have the same rows and the same overlap variables."""
    if first is second:
        return True
    ours, theirs = (model.splits if isinstance(model, SplitModel) else [] for model in (first, second))
    return len(ours) == len(theirs) and all(
        a.start == b.start and a.split.has_cliques_of(b.split) for a, b in zip(ours, theirs, strict=True)
    )
