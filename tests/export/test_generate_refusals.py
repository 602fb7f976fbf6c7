"""What `generate` refuses, and the files that it leaves alone."""

import casadi as ca
import pytest
from c_programs import needs_c

import casadi_scp as scp
from casadi_scp.export.folder import write_files
from casadi_scp.export.names import check_name

pytestmark = needs_c


def solver_of(objective=ca.sumsqr, **options):
    x = ca.MX.sym("x")
    return scp.Solver({"x": x, "f": objective(x)}, [scp.nonneg(x + 1)], **options)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Square(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("square", {"enable_fd": True})

    def eval(self, arguments):
        return [arguments[0] ** 2]


def integrated(plugin):
    s = ca.SX.sym("s")
    return lambda x: ca.integrator("flow", plugin, {"x": s, "ode": -s}, 0, 1)(x0=x)["xf"] ** 2


@pytest.mark.parametrize(
    ("objective", "reason"),
    [
        (Square(), "Python Callback 'square'"),
        (integrated("cvodes"), "CVODES integrator 'flow'"),
        (integrated("collocation"), "Collocation"),
        (lambda x: ca.erfinv(x / 2) ** 2, "erfinv"),
    ],
    ids=["callback", "cvodes", "collocation", "erfinv"],
)
def test_a_model_with_no_c_form(objective, reason, tmp_path):
    with pytest.raises(scp.ModelError, match=f"no C form.*{reason}"):
        solver_of(objective).generate(tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with pytest.raises(scp.ModelError, match=f"no C form.*{reason}"):
        solver_of(objective, jit=True)


@pytest.mark.parametrize(
    "name",
    ["", "2fast", "my solver", "a-b", "../up", "x;y", "mpc\n", "é", "_mpc", "m" * 65, None, 3]
    + ["int", "class", "math", "Stdio", "scp", "SCP_x", "casadi"],
)
def test_a_bad_name(name, tmp_path):
    with pytest.raises(scp.ModelError, match="name="):
        solver_of().generate(tmp_path / "out", name=name)
    assert list(tmp_path.iterdir()) == []


def test_a_name_whose_symbols_the_runtime_uses():
    runtime = ["static int lift_solve(void); /* not mpc_solve */"]
    assert check_name("mpc", runtime) == "mpc"
    with pytest.raises(scp.ModelError, match="would define lift_solve"):
        check_name("lift", runtime)


def test_bad_arguments_and_barriers(tmp_path):
    with pytest.raises(scp.ModelError, match="barrier='log'"):
        solver_of(barrier="entropy").generate(tmp_path)
    with pytest.raises(scp.ModelError, match="x0"):
        solver_of().generate(tmp_path, x0=[1, 2])
    with pytest.raises(scp.ModelError, match="folder must be a path"):
        solver_of().generate(None)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("method", "subsolver"), [("al", "ipopt"), ("ipm", "rootfinder")])
def test_a_casadi_route_generates_the_native_form(method, subsolver, tmp_path):
    routed = solver_of(method=method, subsolver=subsolver).generate(tmp_path / "routed")
    assert contents(routed) == contents(solver_of(method=method).generate(tmp_path / "native"))


@pytest.mark.parametrize("file", ["mpc.c", "mpc.h", "mpc_demo.c", "CMakeLists.txt", "mpc_runtime/all.c", "mpc_runtime"])
def test_a_file_in_the_way_stops_everything(file, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_bytes(b"mine \xff")
    before = contents(tmp_path)
    with pytest.raises(scp.ModelError, match=file):
        solver_of().generate(tmp_path, name="mpc")
    assert contents(tmp_path) == before


def test_regenerating_replaces_only_our_files(tmp_path):
    write_files(tmp_path / "old", "mpc", {"mpc_runtime/retired.c": "int retired;"})
    for folder in ("old", "new"):
        (tmp_path / folder / "mpc_runtime").mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "mpc_runtime" / "notes.txt").write_text("mine")
    solver_of().generate(tmp_path / "old", name="mpc", x0=1)
    old, new = (solver_of().generate(tmp_path / folder, name="mpc", x0=2) for folder in ("old", "new"))
    assert contents(old) == contents(new)
    assert (old / "mpc_runtime" / "notes.txt").read_text() == "mine"


def test_an_edited_file_and_another_solver_are_kept(tmp_path):
    solver_of().generate(tmp_path, name="mpc")
    with (tmp_path / "mpc_demo.c").open("a") as demo:
        demo.write("/* my own work */\n")
    solver_of().generate(tmp_path, name="other")
    before = contents(tmp_path)
    for name in ("mpc", "other_demo"):
        with pytest.raises(scp.ModelError, match="_demo.c"):
            solver_of().generate(tmp_path, name=name)
    assert contents(tmp_path) == before


def test_a_link_is_not_followed(tmp_path):
    (tmp_path / "mpc.h").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(scp.ModelError, match="mpc.h"):
        solver_of().generate(tmp_path, name="mpc")
    assert not (tmp_path / "elsewhere").exists()
