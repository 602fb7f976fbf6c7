"""What is known of an Opti but cannot be asked of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import casadi as ca

from ..opti.live import LiveOpti
from ..opti.solve import Kept


@dataclass(eq=False)
class OptiState:
    plugin: str | None = None  # as given to `opti.solver`, with its options in the form of `nlpsol`'s
    options: dict[str, Any] = field(default_factory=dict)
    callback: Any = None  # a casadi.OptiCallback
    stats: Callable[[], dict[str, Any]] | None = None  # of the last solve, if that was ours
    warned_of: list[str] = field(default_factory=list)  # the ignored options that the last warning listed

    @cached_property
    def kept(self) -> Kept:
        """Made on demand, since most states belong to copies that are only read, such as `opti.debug`."""
        return Kept()


# Several Python objects may stand for one Opti, whose address is their hash. They own the state, since a callback
# usually refers to its Opti and a table would keep that circle alive.
_STATES: WeakValueDictionary[int, OptiState] = WeakValueDictionary()


def state_of(opti: ca.Opti) -> OptiState:
    # `opti.callback` leaves `_cb` behind, which shows a callback that was set before there were hooks.
    state = _STATES.get(hash(opti)) or OptiState(callback=getattr(opti, "_cb", None))
    _STATES[hash(opti)] = vars(opti)["_casadi_scp"] = state
    return state


def live(opti: ca.Opti) -> LiveOpti:
    return LiveOpti(opti, state_of(opti).callback)


def pass_on(opti: ca.Opti, copy: ca.Opti) -> None:
    """As in CasADi, a copy has the solver and the stats of its original, but not its callback."""
    if old := _STATES.get(hash(opti)):
        new = state_of(copy)
        new.plugin, new.options, new.stats = old.plugin, old.options, old.stats
