"""`casadi-scp run` and `casadi-scp compare`."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import casadi_scp as scp
from casadi_scp import cli
from casadi_scp.scripts.table import table_of
from casadi_scp.scripts.tally import Row, Side, Solve

COLUMNS = ["status", "objective", "violation", "steps", "setup", "solve"]
PRELUDE = """
import copy, pickle, sys
from casadi import *
quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
x, p = SX.sym("x", 2), SX.sym("p")
nlp = {"x": x, "p": p, "f": sumsqr(x - p), "g": sumsqr(x)}
opti = Opti()
y, q = opti.variable(2), opti.parameter()
opti.minimize(sumsqr(y - q))
opti.subject_to(sumsqr(y) <= 2)
opti.set_value(q, 3)
opti.solver("ipopt", quiet)
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs a script in this process, which is quicker than another. Gives the exit code, output and errors."""
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    monkeypatch.setattr(sys, "argv", [])
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "excepthook", sys.__excepthook__)

    def run(name, text):
        (tmp_path / "script.py").write_text(PRELUDE + text)
        return cli.main([name, str(tmp_path / "script.py")]), *capfd.readouterr()

    yield run
    scp.unregister()


def rows_of(errors):
    """Each row's cells by column, with (IPOPT's, ours) where there are two."""
    rows = []
    for line in errors.splitlines():
        if re.match(r"\w+ \(script.py:\d+\)  ", line):
            label, variables, constraints, solves, *cells = re.split(r"  +", line)
            row = {"name": label.split()[0], "size": (int(variables), int(constraints)), "solves": int(solves)}
            rows.append(row | dict(zip(COLUMNS, zip(cells[::2], cells[1::2], strict=True), strict=True)))
    return rows


def numbers(pair):
    return [float(cell) for cell in pair]


@pytest.mark.parametrize("name", ["run", "compare"])
def test_a_script_gets_its_arguments_and_neighbours_and_sets_the_exit_code(tmp_path, name):
    folder = tmp_path / "a folder; $HOME"
    folder.mkdir()
    (folder / "neighbour.py").write_text("CODE = 7")
    (folder / "script.py").write_text(
        f"{PRELUDE}import neighbour\nprint(__name__, 'status' in opti.solve().stats(), sys.argv[1:])\n"
        "sys.exit(neighbour.CODE)"
    )
    arguments = ["--help", "--", "a b", "$(touch made)", "*", ""]
    line = [sys.executable, "-m", "casadi_scp", name, folder / "script.py", *arguments]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (7, f"__main__ {name == 'run'} {arguments}\n"), done.stderr
    assert len(rows_of(done.stderr)) == (name == "compare")


@pytest.mark.parametrize("name", ["run", "compare"])
@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("sys.exit()", 0, ""),
        ("sys.exit(__builtins__.len('abc'))", 3, ""),
        ("sys.exit('bad luck')", 1, "bad luck"),
        ("1 / 0", 1, "ZeroDivisionError"),
        ("1 /", 1, "SyntaxError"),
        ("raise KeyboardInterrupt", 130, "KeyboardInterrupt"),
    ],
)
def test_the_ways_in_which_a_script_ends(command, name, text, code, words):
    returned, _, errors = command(name, text)
    assert returned == code and words in errors and "commands.py" not in errors
    assert errors.endswith("built no IPOPT solver.\n") == (name == "compare")


def test_a_missing_script_gets_one_line(tmp_path, capsys):
    assert cli.main(["run", str(tmp_path / "absent.py")]) == 2
    assert re.fullmatch("casadi-scp: error: The script .*absent.py' cannot be read: .*\n", capsys.readouterr().err)


def test_each_solver_has_a_row_and_the_script_has_ipopts_results(command):
    text = """
solver = nlpsol("disc", "ipopt", nlp, quiet)
assert solver.class_name() == pickle.loads(pickle.dumps(solver)).class_name() == "IpoptInterface"
named, ordered = solver(p=3, ubg=2), copy.deepcopy(solver)(0, 3, -inf, inf, -inf, 2, 0, 0)
assert (named["x"] - ordered[0]).is_zero() and "status" not in solver.stats()
solver(p=MX.sym("p"))
print(2 * solver.stats()["iter_count"])

seen = []
opti.callback(seen.append)
sols = [opti.solve(), opti.solve()]
assert len(seen) == 2 * (opti.stats()["iter_count"] + 1) and "status" not in opti.stats()
opti.callback()

function = opti.to_function("nearest", [q], [y])
assert abs(float(function(3)[0]) - 1) < 1e-6 and function.n_out() == 1 and "status" not in function.stats()
opti.subject_to(y[0] <= 0)
opti.solve()
"""
    code, output, errors = command("compare", text)
    rows = rows_of(errors)
    assert code == 0, errors
    outline = [("disc", (2, 1), 2), ("Opti", (2, 1), 2), ("nearest", (2, 1), 1), ("Opti", (2, 2), 1)]
    assert [(row["name"], row["size"], row["solves"]) for row in rows] == outline
    for row, best in zip(rows, [8, 8, 8, 9 + (3 - 2**0.5) ** 2], strict=True):
        assert row["status"] == ("solved", "solved")
        assert numbers(row["objective"]) == pytest.approx([best, best], abs=1e-5)
        assert max(numbers(row["violation"])) < 1e-6 and min(numbers(row["steps"])) > 0
        assert min(numbers(row["setup"] + row["solve"])) >= 0
    assert rows[0]["steps"][0] == output.strip()
    assert "disc (script.py:14): Solves inside a CasADi graph" in errors


def test_the_readmes_script_gets_ipopts_answers(command):
    code, _, errors = command("compare", (Path(__file__).parents[2] / "examples" / "plain_casadi.py").read_text())
    rows = rows_of(errors)
    assert (code, [row["solves"] for row in rows]) == (0, [1, 1, 50])
    for row in rows:
        theirs, ours = numbers(row["objective"])
        assert row["status"] == ("solved", "solved") and ours == pytest.approx(theirs, rel=1e-5)


def test_both_get_the_same_start_and_casadi_finds_the_violation(command):
    text = """
stop = quiet | {"ipopt.max_iter": 0}
nlpsol("disc", "ipopt", nlp, stop)(x0=[3, 4], lbg=5, ubg=5)
opti.solver("ipopt", stop)
opti.set_initial(y, [2, 0])
opti.solve()
"""
    code, _, errors = command("compare", text)
    disc, opti = rows_of(errors)
    assert code == 1 and "Solver failed" in errors
    assert disc["status"] == opti["status"] == ("max_iter", "max_iter")
    assert numbers(disc["objective"] + disc["violation"]) == [25, 25, 20, 20]
    assert numbers(opti["objective"] + opti["violation"]) == [10, 10, 2, 2]


def test_a_failure_of_ours_is_shown_and_the_script_goes_on(command):
    text = """
turned = quiet | {"ipopt.obj_scaling_factor": -1}
nlpsol("disc", "ipopt", nlp, turned)(p=3, x0=-1, ubg=2)
opti.solver("ipopt", turned)
opti.set_initial(y, -1)
print(round(opti.solve().value(opti.f)))
"""
    code, output, errors = command("compare", text)
    assert (code, output, errors.count("casadi_scp raised ModelError: A negative")) == (0, "32\n", 2)
    for row in rows_of(errors):
        assert (row["status"], row["objective"]) == (("solved", "error"), ("32", "-"))


@pytest.mark.parametrize(("steps", "status"), [(100, "solved"), (1, "max_iter")])
def test_an_error_of_ipopt_is_not_taken_for_its_last_status(command, steps, status):
    text = f"solver = nlpsol('disc', 'ipopt', nlp, quiet | {{'ipopt.max_iter': {steps}}})\n"
    code, _, errors = command("compare", text + "solver(p=3, ubg=2)\nsolver(lbx=1, ubx=0)")
    assert (code, rows_of(errors)[0]["status"]) == (1, (f"1 {status}, 1 error",) * 2)


def test_a_status_that_raises_is_shown_as_that_status(command):
    text = "nlpsol('disc', 'ipopt', nlp, quiet | {'ipopt.max_iter': 1, 'error_on_fail': True})(p=3, ubg=2)"
    code, _, errors = command("compare", text)
    assert (code, rows_of(errors)[0]["status"]) == (1, ("max_iter", "max_iter"))


def test_several_columns_and_maps_are_explained(command):
    text = """
nlpsol("columns", "ipopt", nlp, quiet)(p=horzcat(5, 4, 3), ubg=2)
nlpsol("mapped", "ipopt", nlp, quiet).map(2)(p=horzcat(5, 4), ubg=2)
"""
    code, _, errors = command("compare", text)
    columns, mapped = rows_of(errors)
    assert numbers(columns["objective"]) == pytest.approx([8, 8]) and max(numbers(columns["violation"])) < 1e-6
    assert (code, mapped["solves"]) == (0, 0)
    assert "14): A call with several columns" in errors and "15): Solves inside a CasADi graph or a map" in errors


def test_the_table_shows_the_worst_of_several_solves():
    ipopt = Side(0.5, 0.25, [Solve("solved", 1, 1e-3, 10), Solve("solved", 2, 0, 20), Solve("solved", 3, 0, 5)])
    ours = Side(1, 2, [Solve("solved", 1, 0, 4), Solve("max_iter", 9, 0.2, 50), Solve()])
    (row,) = rows_of(table_of([Row("mpc (script.py:1)", 5, 6, ipopt, ours)]))
    assert row["status"] == ("solved", "1 solved, 1 max_iter, 1 error")
    assert [numbers(row[name]) for name in COLUMNS[1:]] == [[2, 9], [1e-3, 0.2], [35, 54], [500, 1000], [250, 2000]]
