"""Solves and generates C with the installed package. The argument is the subsolver that "auto" must choose."""

import subprocess
import sys
import tempfile
import warnings

import casadi as ca

import casadi_scp as scp

expected = sys.argv[1]
x = ca.SX.sym("x", 2)
nlp, cones = {"x": x, "f": 3 * x[0] + 4 * x[1]}, [scp.soc(1, x)]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    solutions = [scp.solve(nlp, cones) for _ in range(2)]

assert "site-packages" in scp.__file__
assert all(sol.success and abs(sol.f + 5) < 1e-6 and sol.subsolver == expected for sol in solutions), solutions
assert len(caught) == (expected != "native"), [str(warning.message) for warning in caught]
version = subprocess.check_output([sys.executable, "-m", "casadi_scp", "--version"], text=True)
assert ("C library: present" in version) == (expected == "native"), version
if expected == "native":
    with tempfile.TemporaryDirectory() as parent:
        folder = scp.Solver(nlp, cones).generate(parent)
        subprocess.run("cc -std=c99 *.c -lm && ./a.out", shell=True, cwd=folder, check=True)
print(f"The installed package solves with the {expected} subsolver.")
