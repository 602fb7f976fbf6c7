"""The spectral module as CasADi Functions, through Callbacks with exact block-sparse Jacobians."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from types import FrameType
from typing import Any

import casadi as ca
import numpy as np

from ...algebra import BARRIERS, Barrier, Cone, Nonnegative, Product
from ...algebra.arrays import Array
from ...algebra.barrier import Proximal
from ...algebra.spectrum import Blocks
from ...errors import ModelError, suggestion
from ...model.model import SYMBOLIC_WORK

__all__ = ["barrier_gradient", "projection", "proximal_jacobian", "proximal_map", "reraising"]

# Takes the inputs, and gives one function per output, so that only the outputs that CasADi asks for are computed.
_Evaluation = Callable[..., Sequence[Callable[[], Any]]]

# A graph does not keep its Callbacks alive, and nothing tells when the last graph is gone. So they stay here for good,
# one for each kind, cone and barrier.
_MAPS: dict[tuple[type[_SpectralMap], Cone, Barrier | None], _SpectralMap] = {}
_FAILURES: ContextVar[list[BaseException] | None] = ContextVar("failures", default=None)


def projection(cone: Cone | Iterable[Cone]) -> ca.Function:
    """The Function u -> z, the nearest point of a cone or of the product of a list of cones.

    Where an eigenvalue of u is 0 the projection has a kink, and the Jacobian is one of its generalised Jacobians.
    """
    return _shared(_Projection, cone, None).function


def barrier_gradient(cone: Cone | Iterable[Cone], barrier: str | Barrier = "log") -> ca.Function:
    """The Function z -> gradient of Phi in the cone's coordinates. A block outside its cone's interior gives NaN."""
    return _shared(_Gradient, cone, _as_barrier(barrier)).function


def proximal_map(cone: Cone | Iterable[Cone], barrier: str | Barrier = "log") -> ca.Function:
    """The Function (u, mu) -> (z, shift), where z minimises mu Phi(z) + ||z - u||^2 / 2.

    `shift` is z - u, which is -mu times the gradient of Phi at z, free of cancellation. At mu = 0, z is the
    projection. A negative mu gives NaN.
    """
    return _shared(_ProximalMap, cone, _as_barrier(barrier)).function


def proximal_jacobian(cone: Cone | Iterable[Cone], barrier: str | Barrier = "log") -> ca.Function:
    """The Function (u, mu) -> (jac_z_u, jac_shift_u), the block-diagonal Jacobians of `proximal_map` in u.

    `casadi.jacobian` gives the same matrices, but multiplies them by seeds, at a cost cubic in the size of a block.
    """
    return _shared(_ProximalMap, cone, _as_barrier(barrier)).jacobian_function


@contextmanager
def reraising() -> Iterator[None]:
    """Raises, on leaving, the first exception or Ctrl-C that struck one of these Callbacks in this thread.

    IPOPT and the rootfinders swallow them, and the rest of CasADi turns them into RuntimeError. After the first,
    every evaluation inside the block fails at once, so that the solver gives up soon. Put each call of a solver in a
    block of its own: a loop inside the block would go on.
    """
    failures: list[BaseException] = []
    token = _FAILURES.set(failures)
    try:
        with _recording_interrupts(failures):
            yield
    except BaseException:
        if not failures:
            raise
    finally:
        _FAILURES.reset(token)
    if failures:
        raise failures[0]


@contextmanager
def _recording_interrupts(failures: list[BaseException]) -> Iterator[None]:
    """A Ctrl-C during compiled code is raised on entry to the next Callback, before its `try`, or inside CasADi."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def record(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as error:
            failures.append(error)
            # In these frames, raising would skip a handler or the clean-up. `reraising` raises it soon enough.
            if frame is None or frame.f_globals.get("__name__") not in (__name__, "contextlib"):
                raise

    try:
        signal.signal(signal.SIGINT, record)
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _as_barrier(barrier: str | Barrier) -> Barrier:
    if isinstance(barrier, Barrier):
        return barrier
    if isinstance(barrier, str) and barrier in BARRIERS:
        return BARRIERS[barrier]
    raise ModelError(f"barrier must be a Barrier or a known name, but is {barrier!r}. {suggestion(barrier, BARRIERS)}")


def _shared(kind: type[_SpectralMap], cones: Cone | Iterable[Cone], barrier: Barrier | None) -> _SpectralMap:
    cone = Product([cones] if isinstance(cones, Cone) else cones)
    with SYMBOLIC_WORK:
        key = kind, cone, barrier
        if key not in _MAPS:
            _MAPS[key] = kind(cone, barrier)
        return _MAPS[key]


class BufferCallback(ca.Callback):
    """A Callback on NumPy views of CasADi's memory."""

    def __init__(
        self,
        name: str,
        inputs: dict[str, ca.Sparsity],
        outputs: dict[str, ca.Sparsity],
        evaluate: _Evaluation,
        pattern: Callable[[int, int], ca.Sparsity],
        jacobian: Callable[[str, list[str], list[str]], ca.Function] | None = None,
    ) -> None:
        """`pattern(output, input)` is a Jacobian's sparsity. Without `jacobian`, derivatives are finite differences."""
        super().__init__()
        self._inputs, self._outputs = list(inputs.items()), list(outputs.items())
        self._sizes = [sparsity.nnz() for sparsity in inputs.values()]
        self._evaluate, self._pattern, self._jacobian = evaluate, pattern, jacobian
        self.construct(name, {"enable_fd": jacobian is None})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, k: int) -> str:
        return self._inputs[k][0]

    def get_name_out(self, k: int) -> str:
        return self._outputs[k][0]

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return self._inputs[k][1]

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return self._outputs[k][1]

    def has_jac_sparsity(self, output: int, argument: int) -> bool:
        return True

    def get_jac_sparsity(self, output: int, argument: int, symmetric: bool) -> ca.Sparsity:
        return self._pattern(output, argument)

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], options: dict[str, Any]) -> ca.Function:
        assert self._jacobian is not None
        return self._jacobian(name, inputs, outputs)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        failures = _FAILURES.get()
        try:
            if not failures:
                self._fill(arguments, results)
                return 0
        except BaseException as error:
            if failures is None:
                raise
            failures.append(error)
        return 1

    def _fill(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        # CasADi passes None for an input that is zero and for an output that it does not need.
        inputs = [
            np.frombuffer(buffer) if buffer else np.zeros(size)
            for buffer, size in zip(arguments, self._sizes, strict=True)
        ]
        for buffer, compute in zip(results, self._evaluate(*inputs), strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = compute()


def plain_callback(
    name: str, inputs: dict[str, ca.Sparsity], outputs: dict[str, ca.Sparsity], evaluate: _Evaluation
) -> BufferCallback:
    """A Callback in a graph that is never differentiated."""
    sizes = [[each.nnz() for each in side.values()] for side in (outputs, inputs)]
    return BufferCallback(name, inputs, outputs, evaluate, lambda i, j: ca.Sparsity(sizes[0][i], sizes[1][j]))


class BlockDiagonal:
    """The matrices that have a dense block for each simple block of a cone."""

    def __init__(self, cone: Product) -> None:
        blocks = [
            ca.Sparsity.diag(part.dim) if isinstance(part, Nonnegative) else ca.Sparsity.dense(part.dim, part.dim)
            for part in cone.cones
        ]
        self.pattern = ca.diagcat(ca.Sparsity(0, 0), *blocks)
        self._column_starts = np.r_[0, cone.block_sizes.repeat(cone.block_sizes).cumsum()]

    def nonzeros(self, blocks: list[Blocks]) -> Array:
        """In CasADi's order. The blocks are symmetric, so rows serve as columns."""
        result = np.empty(self._column_starts[-1])
        for rows, values in blocks:
            result[self._column_starts[rows][..., None] + np.arange(rows.shape[1])] = values
        return result


class _SpectralMap:
    """A map from an element, and perhaps a scalar, to elements. It owns the Callbacks for itself and its Jacobian."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    values: _Evaluation
    jacobians: _Evaluation  # the nonzeros for each output and, within it, each input

    def __init__(self, cone: Product, barrier: Any) -> None:
        self.cone, self.barrier = cone, barrier
        element = ca.Sparsity.dense(cone.dim, 1)
        self._shapes = [element, ca.Sparsity.scalar()][: len(self.inputs)]
        self._callback = BufferCallback(
            f"{self.name}_callback",
            dict(zip(self.inputs, self._shapes, strict=True)),
            dict.fromkeys(self.outputs, element),
            self.values,
            lambda _, argument: self._pattern(argument),
            self._jacobian,
        )
        self._jacobian_callbacks: dict[str, BufferCallback] = {}
        # A graph around the Callback, which unlike it has the forward and reverse modes that `map` needs.
        symbols = self._symbols()
        self.function = ca.Function(self.name, symbols, self._callback.call(symbols), self.inputs, self.outputs)

    @cached_property
    def jacobian_function(self) -> ca.Function:
        """The Jacobian of each output in the element."""
        symbols, unused = self._symbols(), [ca.MX(self.cone.dim, 1)] * len(self.outputs)
        matrices = self._callback.jacobian().call(symbols + unused)[:: len(self.inputs)]
        names = [f"jac_{output}_{self.inputs[0]}" for output in self.outputs]
        return ca.Function(f"{self.name}_jacobian", symbols, matrices, self.inputs, names)

    def _symbols(self) -> list[ca.MX]:
        return [ca.MX.sym(name, shape) for name, shape in zip(self.inputs, self._shapes, strict=True)]

    def nonzeros(self, jacobian: Callable[[], list[Blocks]]) -> Array:
        return self._blocks.nonzeros(jacobian())

    @cached_property
    def _blocks(self) -> BlockDiagonal:
        return BlockDiagonal(self.cone)

    def _pattern(self, argument: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.cone.dim, 1) if argument else self._blocks.pattern

    def _second_pattern(self, output: int, argument: int) -> ca.Sparsity:
        """How the nonzeros of a Jacobian depend on an input. Without it, Hessians would be dense."""
        first = self._pattern(output % len(self.inputs))
        if argument >= len(self.inputs):
            return ca.Sparsity(first.nnz(), 0)
        return ca.DM(self._pattern(argument), 1)[first.row(), :].sparsity()

    def _jacobian(self, name: str, inputs: list[str], outputs: list[str]) -> ca.Function:
        count = len(self.inputs)
        if name not in self._jacobian_callbacks:
            unused = [ca.Sparsity(self.cone.dim, 1)] * len(self.outputs)
            callback = BufferCallback(
                name,
                dict(zip(inputs, self._shapes + unused, strict=True)),
                {output: self._pattern(k % count) for k, output in enumerate(outputs)},
                lambda *arguments: self.jacobians(*arguments[:count]),
                self._second_pattern,
            )
            # If two threads get here, both use the one that is kept.
            self._jacobian_callbacks.setdefault(name, callback)
        return self._jacobian_callbacks[name]


class _Projection(_SpectralMap):
    name, inputs, outputs = "projection", ("u",), ("z",)

    def values(self, u: Array) -> list[Callable[[], Array]]:
        return [partial(self.cone.project, u)]

    def jacobians(self, u: Array) -> list[Callable[[], Array]]:
        blocks = partial(self.cone.spectral_jacobian, u, lambda s: np.maximum(s, 0), lambda s: np.heaviside(s, 0.5))
        return [partial(self.nonzeros, blocks)]


class _Gradient(_SpectralMap):
    name, inputs, outputs = "barrier_gradient", ("z",), ("gradient",)

    def values(self, z: Array) -> list[Callable[[], Array]]:
        return [partial(self.barrier.gradient, self.cone, z)]

    def jacobians(self, z: Array) -> list[Callable[[], Array]]:
        return [partial(self.nonzeros, partial(self.barrier.hessian, self.cone, z))]


class _ProximalMap(_SpectralMap):
    name, inputs, outputs = "proximal_map", ("u", "mu"), ("z", "shift")

    def values(self, u: Array, mu: Array) -> list[Callable[[], Array]]:
        result = self._at(u, mu)
        return [result.point, result.shift]

    def jacobians(self, u: Array, mu: Array) -> list[Callable[[], Array]]:
        result = self._at(u, mu)
        point, shift = (partial(self.nonzeros, blocks) for blocks in (result.point_jacobian, result.shift_jacobian))
        return [point, result.mu_derivative, shift, result.mu_derivative]

    def _at(self, u: Array, mu: Array) -> Proximal:
        return self.barrier.proximal(self.cone, u, mu[0] if mu[0] >= 0 else np.nan)
