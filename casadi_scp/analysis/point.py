"""The certificate of a point that no route has judged."""

from __future__ import annotations

from ..model.evaluator import Evaluator
from ..model.expressions import Vector
from ..model.instance import Instance
from ..model.model import Model
from .certificate import Certificate, Certifier


def certify_point(model: Model, instance: Instance, x: Vector, multipliers: Vector) -> Certificate:
    evaluator = Evaluator(model.derivatives(), instance.p)
    return Certifier(model, instance)(evaluator.expand(x, multipliers[model.n :]), multipliers)
