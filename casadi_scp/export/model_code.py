"""The model's three passes as C, behind the `evaluate` entry that runtime/scp.h describes."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import casadi as ca

from ..model.model import SYMBOLIC_WORK, Model
from ..model.stages.assembly import Secants
from ..model.stages.kernels import WEIGHT, WORK, WORK_OUTPUT, P, Pass, X, Y
from . import c_text
from .casadi_code import casadi_code, refuse_foreign_code
from .kernel_code import KernelWriter

SECANTS = Path(__file__).parent.parent / "runtime" / "stages" / "secants.c"
CHAIN = SECANTS.with_name("chain.c")

# Each pass's name, and which of the kernels' sources its inputs are.
_PASSES = (("scp_model_constants", (P,)), ("scp_model_values", (X, P)), ("scp_model_varying", (X, P, WEIGHT, Y)))


@dataclass(frozen=True)
class ModelCode:
    """`source` defines the static `scp_model_evaluate`, whose scratch arrays must have these lengths."""

    source: str
    reals: int
    indices: int


def passes_for_c(model: Model) -> tuple[Pass, ...]:
    with SYMBOLIC_WORK:
        refuse_foreign_code(model.values)
        return model.derivatives().passes


def model_code(model: Model) -> ModelCode:
    with SYMBOLIC_WORK:
        passes, secants = passes_for_c(model), model.derivatives().secants
        graphs: list[ca.Function] = []
        written = [_pass_code(evaluation, *head, graphs) for evaluation, head in zip(passes, _PASSES, strict=True)]
        definitions = [c_text.render("casadi.c", source=casadi_code(graphs))] if graphs else []
        indices = max([1, *(graph.sz_iw() for graph in graphs)])
    if any(evaluation.chain is not None for evaluation in passes):
        definitions.append(CHAIN.read_text(encoding="utf-8"))
    definitions += [text for text, _ in written]
    source = c_text.render("model.c", definitions="\n".join(definitions), **_secant_fields(secants))
    return ModelCode(source, secants.memory + max(scratch for _, scratch in written), indices)


def _pass_code(evaluation: Pass, name: str, sources: tuple[int, ...], graphs: list[ca.Function]) -> tuple[str, int]:
    """The source of the function `name`, and its doubles of scratch. What CasADi must write joins `graphs`."""
    writer = KernelWriter(name)
    chain, zeroed = evaluation.chain, dict(enumerate(evaluation.sizes))  # of each output, how many entries
    zeroed[WORK_OUTPUT] = chain.first_row if chain is not None and evaluation.kernels else 0
    lines = [f"for (ptrdiff_t i = 0; i < {size}; i++) out{k}[i] = 0;" for k, size in zeroed.items() if size]
    for kernel in evaluation.kernels:
        if (tape := kernel.tape()) is not None:
            lines += writer.tape_lines(kernel, tape)
        else:
            kernel = kernel.as_one_copy()
            graphs.append(_renamed(kernel.function, f"scp_model_graph_{len(graphs)}"))
            lines += writer.call_lines(replace(kernel, formula=graphs[-1]), graphs[-1].name())
    if chain is not None:
        lines += writer.chain_lines(chain)
    for term in evaluation.sums:
        lines += writer.sum_lines(term)
    body = c_text.indented(lines)
    declarations = _declarations(sources, writer.scratch)
    names = c_text.indented(line for array, line in declarations.items() if re.search(rf"\b{array}\b", body))
    source = c_text.render("pass.c", name=name, definitions=writer.definitions(), names=names, body=body)
    return source, writer.scratch + (0 if chain is None else chain.size)


def _declarations(sources: tuple[int, ...], scratch: int) -> dict[str, str]:
    """For each array that a pass may use, its declaration. The chain's follows the kernels' `scratch` in `w`."""
    inputs = {source: f"inputs[{k}]" for k, source in enumerate(sources)} | {WORK: f"w + {scratch}"}
    outputs = {0: "outputs[0]", 1: "outputs[1]", 2: "outputs[2]", 3: "slopes", WORK_OUTPUT: f"w + {scratch}"}
    readable = {f"in{k}": f"const double *in{k} = {array};" for k, array in inputs.items()}
    return readable | {f"out{k}": f"double *out{k} = {array};" for k, array in outputs.items()}


def _secant_fields(secants: Secants) -> dict[str, object]:
    """The template's fields for the quasi-Newton update, which are empty if no row needs it."""
    fields = dict.fromkeys(("secants", "declare_secants", "forget", "estimate"), "") | {"kept": str(secants.memory)}
    if count := secants.row.size:
        tables = {f"scp_secant_{name}": table for name, table in vars(secants).items()}
        fields |= {
            "secants": SECANTS.read_text(encoding="utf-8") + "".join(map(c_text.array, tables, tables.values())),
            "declare_secants": f"\n    const scp_secants secants = {{{count}, {', '.join(tables)}}};",
            "forget": "\n    if (function == 0) scp_forget_secants(&secants, kept);",
            "estimate": "\n    scp_add_secant_curvature(&secants, kept, inputs, outputs[2]);",
        }
    return {**fields}


def _renamed(function: ca.Function, name: str) -> ca.Function:
    inputs = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    is_inlined = function.is_a("SXFunction") or function.is_a("MXFunction")
    return ca.Function(name, inputs, function.call(inputs, is_inlined, False))
