"""The certificate of a point that no route has judged."""

from __future__ import annotations

from ..model.evaluator import Evaluator
from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import Model
from .certificate import Certificate, assess
from .rows import Rows


def certify_point(model: Model, instance: Instance, x: Vector, multipliers: Vector) -> Certificate:
    """`multipliers` are over [x; c]. Of the instance, only p and the bounds count."""
    point = Evaluator(model.derivatives(), instance.p).expand(x, multipliers[model.n :])
    return assess(Rows(model, instance), point, multipliers).certificate
