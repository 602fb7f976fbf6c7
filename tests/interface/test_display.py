"""`sol.plot()` and the notebook's table."""

import io
import sys
from xml.etree import ElementTree

import casadi as ca
import numpy as np
import pytest

import casadi_scp as scp

x = ca.SX.sym("x", 3)


def projection(**options):
    return scp.solve({"x": x, "f": ca.sumsqr(x - ca.DM([3, 4, 1]))}, [scp.soc(x[2], x[:2])], **options)


@pytest.fixture
def drawing():
    pytest.importorskip("matplotlib").use("agg")
    yield
    sys.modules["matplotlib.pyplot"].close("all")


def test_the_plot_shows_the_history(drawing):
    sol = projection()
    residuals, multipliers = sol.plot().axes
    lines = {line.get_label(): line for line in residuals.lines}
    assert list(lines["complementarity"].get_xdata()) == [record.iteration for record in sol.history]
    assert lines["complementarity"].get_ydata()[-1] == sol.certificate.complementarity
    assert "equality_violation: none" in lines
    assert np.allclose(multipliers.lines[0].get_ydata()[1:], [record.multiplier_norm for record in sol.history[1:]])
    assert residuals.get_yscale() == multipliers.get_yscale() == "log"


@pytest.mark.parametrize(
    "solve",
    [
        lambda: projection(max_iter=0),
        lambda: projection(method="al"),
        lambda: scp.solve({"x": x, "f": ca.sumsqr(x)}),
        lambda: scp.solve({"x": x, "f": ca.sqrt(x[0])}, x0=-1),
        lambda: scp.solve({"x": x, "f": x[0]}),
    ],
)
def test_any_ending_can_be_shown(drawing, solve):
    sol = solve()
    figure = sol.plot()
    figure.savefig(io.BytesIO(), dpi=20)
    assert sol.status in figure.axes[0].get_title() and sol.status in sol._repr_html_()


def test_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        projection().plot()


def test_the_table_holds_the_result_and_keeps_names_as_text():
    name = "<b>tilt</b> & roll"
    sol = scp.solve({"x": x}, [scp.soc(-1, x, name=name)])
    table, message = ElementTree.fromstring(f"<div>{sol._repr_html_()}</div>")
    cells = {title.text: value.text for title, value in table}
    assert cells["status"] == "infeasible"
    assert float(cells["cone_violation"]) == pytest.approx(sol.certificate.cone_violation, rel=0.01)
    assert name in message.text and len(message) == 0
