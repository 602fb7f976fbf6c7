"""The `casadi-scp` command."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import casadi_scp as scp
from casadi_scp import cli

COMMAND = [sys.executable, "-m", "casadi_scp"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")

# Minimise x + 4 y with [[x, 1], [1, y]] positive semidefinite: 4, at (2, 1/2).
HYPERBOLA = "2\n1\n2\n1 4\n0 1 1 2 -1\n1 1 1 1 1\n2 1 2 2 1\n"
# Maximise 1 + x with |x| <= 2.
INTERVAL = (
    "VER\n1\nOBJSENSE\nMAX\nVAR\n1 1\nF 1\nCON\n2 1\nQ 2\n"
    "OBJACOORD\n1\n0 1\nOBJBCOORD\n1\nACOORD\n1\n1 0 1\nBCOORD\n1\n0 2\n"
)
# x >= 1 and x <= 0.
CONTRADICTION = "1\n1\n-2\n1\n0 1 1 1 1\n1 1 1 1 1\n1 1 2 2 -1\n"


@pytest.fixture
def file(tmp_path):
    def write(text=HYPERBOLA):
        (tmp_path / "problem").write_text(text)
        return str(tmp_path / "problem")

    return write


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize("method", ["ipm", "al"])
@pytest.mark.parametrize(
    ("text", "objective", "x"), [(HYPERBOLA, 4, [2, 0.5]), (INTERVAL, 3, [2])], ids=["sdpa", "cbf"]
)
def test_json(file, capfd, method, text, objective, x):
    assert cli.main(["solve", file(text), "--json", "--method", method]) == 0
    report = strict_json(capfd.readouterr().out)
    assert report.keys() == {"status", "objective", "x", "certificate", "iterations", "message"}
    assert report["status"] == "solved"
    assert report["objective"] == pytest.approx(objective)
    assert report["x"] == pytest.approx(x, abs=1e-5)
    assert report["certificate"]["stationarity"] < 1e-6


def test_json_has_null_for_what_is_not_finite(file, capsys, monkeypatch):
    def diverge(*arguments, **options):
        solution = scp.solve(*arguments, **options)
        solution.x, solution.f = np.array([np.inf, 1.0]), np.nan
        return solution

    monkeypatch.setattr(cli, "solve", diverge)
    cli.main(["solve", file(), "--json"])
    report = strict_json(capsys.readouterr().out)
    assert (report["objective"], report["x"]) == (None, [None, 1.0])


def test_the_table_is_for_terminals_and_never_in_json(file, capsys, monkeypatch):
    cli.main(["solve", file()])
    piped = capsys.readouterr().out
    summary = dict(line.split() for line in piped.splitlines()[-3:])
    assert (summary["status"], float(summary["objective"])) == ("solved", pytest.approx(4))

    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    cli.main(["solve", file()])
    assert len(piped.splitlines()) < 6 < len(capsys.readouterr().out.splitlines())
    cli.main(["solve", file(), "--json"])
    assert strict_json(capsys.readouterr().out)["status"] == "solved"


def test_a_looser_tolerance_takes_fewer_iterations(file, capsys):
    for tol in ("1e-2", "1e-9"):
        assert cli.main(["solve", file(), "--json", "--tol", tol]) == 0
    loose, tight = (strict_json(line)["iterations"] for line in capsys.readouterr().out.splitlines())
    assert loose < tight


@pytest.mark.parametrize(
    ("text", "flags", "status"),
    [
        (HYPERBOLA, ["--max-iter", "1"], "max_iter"),
        (HYPERBOLA, ["--max-time", "0"], "max_time"),
        (CONTRADICTION, [], "infeasible"),
    ],
    ids=["max_iter", "max_time", "infeasible"],
)
def test_unsolved_exits_with_1(file, capsys, text, flags, status):
    assert cli.main(["solve", file(text), "--json", *flags]) == 1
    assert strict_json(capsys.readouterr().out)["status"] == status


def test_bad_input_exits_with_2(file, capsys):
    for text, flags, cause in [(HYPERBOLA + "3 1 1 1 1", [], "line 8"), (HYPERBOLA, ["--tol", "-1"], "tol")]:
        assert cli.main(["solve", file(text), "--json", *flags]) == 2
        printed = capsys.readouterr()
        assert not printed.out
        assert cause in printed.err


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["--version"], 0, f"casadi-scp {scp.__version__}"),
        (["--help"], 0, "solve"),
        (["solve", "--help"], 0, "Exit codes"),
        ([], 2, "COMMAND"),
        (["solve", "problem", "--method", "simplex"], 2, "ipm"),
    ],
)
def test_usage(capsys, arguments, code, words):
    with pytest.raises(SystemExit) as stop:
        cli.main(arguments)
    assert stop.value.code == code
    assert words in capsys.readouterr()[bool(code)]


@pytest.mark.parametrize(("available", "state"), [(True, "present"), (False, "missing")])
def test_the_version_says_whether_the_c_library_is_there(capsys, monkeypatch, available, state):
    monkeypatch.setattr(cli.library, "AVAILABLE", available)
    with pytest.raises(SystemExit):
        cli.main(["--version"])
    assert capsys.readouterr().out.splitlines()[1].startswith(f"C library: {state}")


def test_a_missing_file_gets_one_line(tmp_path, capfd):
    assert cli.main(["solve", str(tmp_path / "missing.cbf")]) == 2
    errors = capfd.readouterr().err
    assert errors.startswith("casadi-scp: error: ") and errors.count("\n") == 1


@posix_only
def test_a_closed_pipe_is_silent(file):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "solve", file()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@posix_only
def test_ctrl_c_is_silent(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    # A test run in the background ignores SIGINT, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen([*COMMAND, "solve", tmp_path / "pipe"], stderr=subprocess.PIPE)
    finally:
        signal.signal(signal.SIGINT, previous)
    with process, open(tmp_path / "pipe", "wb"):  # opens once the command is reading
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30)[1] == b""
    assert process.returncode == -signal.SIGINT


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_problem_beyond_the_memory_limit_gets_one_line(file):
    limited = (
        "import resource, sys; from casadi_scp.cli import main; "
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize(); "
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2); sys.exit(main())"
    )
    path = file("VER\n3\nOBJSENSE\nMIN\nVAR\n400000 1\nL+ 400000\n")
    done = subprocess.run([sys.executable, "-c", limited, "solve", path], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "400,000 variables" in done.stderr
