"""A solver as a folder of C99: the runtime's own files, the problem's tables and model, and one header."""

from __future__ import annotations

import os
from dataclasses import fields
from pathlib import Path

import numpy as np

from ..algebra import BARRIERS, Hermitian
from ..analysis.certificate import Certificate
from ..analysis.outcome import STATUSES
from ..errors import ModelError
from ..extension import library
from ..model.expressions import Vector
from ..model.instance import INFINITE, Instance
from ..model.memory import require_memory
from ..model.model import Model
from ..options import OPEN_RANGES, Options
from ..routes.native.binding import PARAMETERS, settings_of, tables_of
from ..routes.native.tables import Tables
from . import c_text
from .completion_code import CompletionCode, completion_code
from .folder import solvers_in, write_files
from .model_code import ModelCode, model_code
from .names import check_name
from .ports import PortCode, Ports, port_code
from .shapes import Shapes, flattened, read_shapes

_RUNTIME = Path(__file__).parent.parent / "runtime"
_STACKED_VECTORS = 5  # over [x; c] in solver.c.in: two of results, two of bounds, one of starting multipliers


def generate(
    model: Model,
    options: Options,
    instance: Instance,
    folder: str | os.PathLike[str],
    name: str,
    ports: Ports | None = None,
) -> Path:
    """Writes the native form of the solver's method, with `instance` as its default input."""
    runtime = {
        path.relative_to(_RUNTIME).as_posix(): path.read_text(encoding="utf-8")
        for path in sorted(_RUNTIME.rglob("*.[ch]"))
        if path.parent.name != "stages"  # the model's own code takes their place
    }
    check_name(name, runtime.values(), ports is not None)
    if not isinstance(folder, str | os.PathLike) or "\0" in str(folder):
        raise ModelError(f"folder must be a path, but is {folder!r}.")
    if options.method == "ipm" and options.barrier_function is not BARRIERS["log"]:
        raise ModelError("Generated C has only barrier='log'. Build the solver with that barrier, or with method='al'.")
    if not library.AVAILABLE:
        raise ModelError(f"generate cannot size the workspace: {library.MISSING}")

    entries = sum(cone.parts * cone.order**2 for cone in model.user_cone.cones if isinstance(cone, Hermitian))
    require_memory(24 * entries, "the whole matrices G, sigma and sigma0 of the C interface", "Solve it in Python.")

    folder, code = Path(folder), model_code(model)
    tables, shapes = tables_of(model), read_shapes(model.placements)
    defaults, completion = _default_input(model, instance), completion_code(model, shapes)
    names = {"name": name, "NAME": name.upper()}
    named = port_code(ports, name, runtime.values()) if ports else PortCode("", "", c_text.render("demo.c", **names))
    runtime |= {
        "problem_model.c": code.source,
        "problem_data.c": _data(model, tables, shapes, defaults),
        "problem_completion.c": completion.source,
    }
    sources = " ".join(f"{solver}.c" for solver in sorted(solvers_in(folder) | {name}))
    files = {f"{name}_runtime/{file}": text for file, text in runtime.items()} | {
        f"{name}.h": c_text.render(
            "solver.h", **names, ports=named.header, **_header_fields(model, tables, shapes, code, completion)
        ),
        f"{name}.c": c_text.render("solver.c", **names, **_source_fields(name, options, instance, defaults))
        + named.source,
        f"{name}_demo.c": named.demo,
        "CMakeLists.txt": c_text.render("CMakeLists.txt", sources=sources),
    }
    write_files(folder, name, files)
    return folder


def _default_input(model: Model, instance: Instance) -> dict[str, Vector]:
    cuts = [model.n_user, model.n]  # between the user's variables, the overlaps and the rows
    (lbx, _, lbg), (ubx, _, ubg) = (np.split(bounds, cuts) for bounds in (instance.lower, instance.upper))
    vectors = {"x0": instance.x0[: model.n_user], "p": instance.p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    if instance.multipliers is not None:
        lam_x, _, rows = np.split(instance.multipliers, cuts)
        vectors |= {"lam_x0": lam_x, "lam_g0": rows[model.g_rows], "lam_h0": rows[model.h_rows]}
        vectors |= {
            "sigma0": flattened(model.split_sigma(instance.multipliers)),
            "overlaps": instance.x0[model.n_user :],
        }
    if instance.units is not None:
        vectors["units"] = instance.units
    return {field: vector for field, vector in vectors.items() if vector.size}


def _is_uniform(vector: Vector) -> bool:
    return bool((vector == vector[0]).all())


def _data(model: Model, tables: Tables, shapes: Shapes, defaults: dict[str, Vector]) -> str:
    sizes = {name: size for name, size in tables.items() if isinstance(size, int)}
    shape_tables = {
        "scp_cone_start": shapes.start,
        "scp_shape_entry": shapes.terms.entry,
        "scp_shape_coordinate": shapes.terms.coordinate,
        "scp_shape_weight": shapes.terms.weight,
    }
    return c_text.render(
        "data.c",
        sizes=c_text.indented(f"scp_size_{name} = {size}," for name, size in sizes.items()),
        tables="".join(c_text.array(f"scp_table_{name}", table) for name, table in tables.items() if name not in sizes),
        cone_rows=model.cone.dim,
        shape_terms=shapes.terms.entry.size,
        shapes="".join(c_text.array(name, table) for name, table in shape_tables.items()),
        defaults="".join(
            c_text.array(f"scp_default_{field}", vector)
            for field, vector in defaults.items()
            if not _is_uniform(vector)
        ),
    )


def _header_fields(
    model: Model, tables: Tables, shapes: Shapes, code: ModelCode, completion: CompletionCode
) -> dict[str, object]:
    reals, integers = library.extension.measure(tables, False)
    cones = [
        f" * {start:7}  {c_text.comment_text(placement.label)}, shape {''.join(f'[{size}]' for size in dimensions)}"
        for placement, start, dimensions in zip(model.placements, shapes.start[:-1], shapes.dimensions, strict=True)
    ]
    return {
        **{size: getattr(model, size) for size in ("n_user", "n_p", "n_g", "n_h")},
        "n_overlaps": model.n - model.n_user,
        "n_cones": len(cones),
        "n_sigma": shapes.start[-1],
        "n_units": model.n + model.m + 1,
        "cones": "\n".join(cones) or " *     (this problem has none)",
        "reals": reals,
        "integers": integers,
        "rows": _STACKED_VECTORS * (model.n + model.m) + max(model.n, completion.reals),
        "model_reals": code.reals,
        "model_indices": code.indices,
    }


def _source_fields(name: str, options: Options, instance: Instance, defaults: dict[str, Vector]) -> dict[str, object]:
    inputs = [
        f"scp_fill({vector.size}, {c_text.number(vector[0])}, input->{field});"
        if _is_uniform(vector)
        else f"scp_copy({vector.size}, scp_default_{field}, input->{field});"
        for field, vector in defaults.items()
    ]
    settings = {option: c_text.number(value) for option, value in settings_of(options).items()}
    settings |= {"method": f"{name}_{options.method}".upper(), "max_iter": str(options.max_iter)}
    residuals = [field.name for field in fields(Certificate)]
    return {
        "status_names": ", ".join(f'"{status}"' for status in STATUSES),
        "infinite": c_text.number(INFINITE),
        "default_input": c_text.indented([*inputs, f"input->warm = {int(instance.multipliers is not None)};"]),
        "default_settings": c_text.indented(f"settings->{option} = {value};" for option, value in settings.items()),
        "setting_checks": c_text.indented(map(_range_check, PARAMETERS)),
        "certificate": c_text.indented(f"solution->certificate.{r} = output->certificate.{r};" for r in residuals),
        "unknown_certificate": ", ".join("INFINITY" if residual == "error" else "NAN" for residual in residuals),
    }


def _range_check(option: str) -> str:
    low, high = map(c_text.number, OPEN_RANGES[option])
    above = ">=" if getattr(Options, option) is None else ">"  # zero stands for None
    return f"if (!(settings->{option} {above} {low} && settings->{option} < {high})) return 0;"
