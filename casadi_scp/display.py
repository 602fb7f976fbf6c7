"""A solve's history as a figure, and its result as a notebook's table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from html import escape
from typing import Any

import numpy as np

from .analysis.certificate import Certificate
from .analysis.outcome import Record

_RESIDUALS = (
    "stationarity",
    "equality_violation",
    "cone_violation",
    "complementarity",
    "equality_complementarity",
    "split_inside",
    "split_outside",
)


def plot_history(history: Sequence[Record], title: str, tol: float) -> Any:
    """A matplotlib figure of the residuals and the multiplier norm by iteration."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "sol.plot() needs matplotlib. Run `pip install matplotlib`, or read the numbers from sol.history."
        ) from error

    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 5.5), height_ratios=(3, 1), layout="constrained")
    iterations = [record.iteration for record in history]
    for name in _RESIDUALS:
        values = _drawable(record.certificate[name] for record in history)
        style = ".--" if name.startswith("split") else ".-"  # these often lie on top of the complementarity
        above.plot(iterations, values, style, linewidth=1, label=name if np.isfinite(values).any() else f"{name}: none")
    above.plot(iterations, _drawable(record.certificate.error for record in history), "k.-", label="error (scaled)")
    above.axhline(tol, color="black", linestyle=":", label="tol")
    above.set(title=title, ylabel="residual")
    above.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    below.plot(iterations, _drawable(record.multiplier_norm for record in history), "k.-")
    below.set(xlabel="iteration", ylabel="multiplier norm")
    below.xaxis.get_major_locator().set_params(integer=True)
    for axes in (above, below):
        if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
            axes.set_yscale("log")
        axes.grid(alpha=0.3)
    return figure


def _drawable(values: Iterable[float]) -> Any:
    """Zeros and infinities have no place on a logarithmic axis, and become gaps."""
    return np.array([value if 0 < value < np.inf else np.nan for value in values])


def html_table(summary: dict[str, str], certificate: Certificate, message: str) -> str:
    """All text is escaped, since the message holds the names that the user gave."""
    cells = summary | {name: f"{value:.2e}" for name, value in asdict(certificate).items()}
    rows = "".join(
        f'<tr><th style="text-align: left">{escape(name)}</th><td>{escape(text)}</td></tr>'
        for name, text in cells.items()
    )
    return f"<table>{rows}</table><p>{escape(message)}</p>"
