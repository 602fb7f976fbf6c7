"""Building and running C programs around generated solvers."""

import shutil
import subprocess

import numpy as np
import pytest

from casadi_scp.extension import library

STRICT = ("-Wall", "-Wextra", "-pedantic", "-Werror")

needs_c = pytest.mark.skipif(not (shutil.which("cc") and library.AVAILABLE), reason="needs cc and the C library")

_PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include <string.h>
%(includes)s
static void show(const char *name, const double *values, size_t count) {
    printf("%%s", name);
    for (size_t k = 0; k < count; k++) printf(" %%.17g", values[k]);
    printf("\n");
}
#define SHOW(name, array) show(#name, (const double *)&(array), sizeof(array) / sizeof(double))
#define SHOW_NUMBER(name, value) { const double number = (value); SHOW(name, number); }
%(definitions)s
int main(void) {
%(body)s
    return 0;
}
"""


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run(*command, folder=None):
    result = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def compile_c(folder, *arguments):
    run("cc", "-std=c99", *STRICT, "-I.", *arguments, folder=folder)


def run_program(folder, body, sources, *, names=("mpc",), definitions="", flags=()):
    """The arrays that `body` prints with SHOW and SHOW_NUMBER, by name."""
    includes = "\n".join(f'#include "{name}.h"' for name in names)
    (folder / "program.c").write_text(_PROGRAM % {"includes": includes, "definitions": definitions, "body": body})
    compile_c(folder, *flags, "program.c", *sources, "-lm", "-o", "program")
    lines = map(str.split, run(folder / "program").splitlines())
    return {name: np.array(values, dtype=float) for name, *values in lines}


def read_demo(printed):
    status, f, x = map(str.split, printed.splitlines())
    assert (status[0], f[0], x[0]) == ("status", "f", "x")
    return status[1], float(f[1]), np.array(x[1:], dtype=float)


def flat(shapes):
    """Arrays shaped as in `sol.sigma`, laid out as the generated header documents."""
    parts = [np.stack([shape.real, shape.imag]) if np.iscomplexobj(shape) else shape for shape in shapes]
    return np.concatenate([np.ravel(part) for part in parts])
