"""Named inputs and outputs around a generated solver."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca

from ..errors import ModelError
from ..model.expressions import Vector
from ..model.model import SYMBOLIC_WORK
from . import c_text
from .casadi_code import casadi_code, refuse_foreign_code
from .names import check_member

ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg")


@dataclass(frozen=True)
class Ports:
    """`to_arguments` takes (*inputs, x0) to ARGUMENTS, and `to_outputs` takes (*inputs, x, lam_x, lam_g) to outputs."""

    inputs: list[str]
    outputs: list[str]
    defaults: list[Vector]
    to_arguments: ca.Function
    to_outputs: ca.Function


@dataclass(frozen=True)
class PortCode:
    """What follows the plain solver in its header and its source, and the demo that replaces the plain one."""

    header: str
    source: str
    demo: str


def port_code(ports: Ports, name: str, runtime: Iterable[str]) -> PortCode:
    sources = list(runtime)
    input_shapes = {label: ports.to_arguments.size_in(k) for k, label in enumerate(ports.inputs)}
    output_shapes = {label: ports.to_outputs.size_out(k) for k, label in enumerate(ports.outputs)}
    for side, shapes in (("inputs", input_shapes), ("outputs", output_shapes)):
        for label, shape in shapes.items():
            check_member(label, side, sources)
            if 0 in shape:
                raise ModelError(f"{side}[{label!r}] is empty, and C has no empty arrays. Leave it out.")
    with SYMBOLIC_WORK:
        refuse_foreign_code(ports.to_outputs)
        functions = [_dense(ports.to_arguments, "scp_port_arguments"), _dense(ports.to_outputs, "scp_port_outputs")]
        code = casadi_code(functions, "scp_port")
    names = {"name": name, "NAME": name.upper()}
    header = c_text.render(
        "ports.h",
        **names,
        inputs=_members(input_shapes),
        outputs=_members(output_shapes),
        reals=max(1, *(function.sz_w() for function in functions)),
        indices=max(1, *(function.sz_iw() for function in functions)),
    )
    defaults = dict(zip(ports.inputs, ports.defaults, strict=True))
    source = c_text.render(
        "ports.c",
        **names,
        code=c_text.render("casadi.c", source=code),
        tables="".join(c_text.array(f"scp_port_default_{label}", value) for label, value in defaults.items()),
        defaults=c_text.indented(
            f"scp_copy({value.size}, scp_port_default_{label}, instance->inputs.{label});"
            for label, value in defaults.items()
        ),
        inputs="".join(f"instance->inputs.{label}, " for label in ports.inputs),
        outputs=", ".join(f"instance->outputs.{label}" for label in ports.outputs) or "NULL",
        input_room=max(function.sz_arg() for function in functions),
        output_room=max(function.sz_res() for function in functions),
        unknown=c_text.indented(
            (f"scp_fill({m * n}, NAN, instance->outputs.{label});" for label, (m, n) in output_shapes.items()), 2
        ),
    )
    shown = (f'show("{label}", {m * n}, instance.outputs.{label});' for label, (m, n) in output_shapes.items())
    return PortCode(header, source, c_text.render("ports_demo.c", **names, outputs=c_text.indented(shown)))


def _dense(function: ca.Function, name: str) -> ca.Function:
    """In C a matrix is stored whole, whatever its sparsity."""
    inputs = [ca.MX.sym("input", *function.size_in(k)) for k in range(function.n_in())]
    return ca.Function(name, inputs, [ca.densify(output) for output in function.call(inputs)])


def _members(shapes: dict[str, tuple[int, int]]) -> str:
    lines = [
        f"double {label}[{m * n}];" + (f" /* {m} x {n}, by columns */" if min(m, n) > 1 else "")
        for label, (m, n) in shapes.items()
    ]
    return c_text.indented(lines or ["char none; /* C has no empty structures */"])
