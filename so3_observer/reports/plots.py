"""The paper's plots: two for its numerical example, four for an experiment."""

import numpy as np
from matplotlib.figure import Figure

from ..geometry import batch
from ..geometry.batch import Array
from .trace import Trace, error_angles

COLOURS = ("#d55e00", "#009e73", "#0072b2")  # x, y, z; distinct with any colour vision
ESTIMATE = {"color": "#0072b2", "linewidth": 1.2}
TRUTH = {"color": "#222222", "linewidth": 1.0, "linestyle": (0, (4, 3))}


def example_figure(rows: Array, title: str) -> Figure:
    """Plot rows of (t, |E_R|, |e_gamma|)."""
    figure = _figure(9.0, 3.4)
    figure.suptitle(title)
    labels = (r"attitude error $\|E_R\|$", r"bias error $\|e_\gamma\|$, rad/s")
    for axes, errors, label in zip(figure.subplots(1, 2), rows.T[1:], labels):
        axes.plot(rows[:, 0], errors, **ESTIMATE)
        _label(axes, label)
    return figure


def run_figures(trace: Trace) -> dict[str, Figure]:
    """Return the figures of a run by caption. The errors need a truth."""
    times, quats, biases = trace.points[:, 0], trace.points[:, 1:5], trace.points[:, 5:8]
    sigmas, truths, true_bias = trace.points[:, 8], trace.points[:, 9:], trace.true_bias
    scored = not np.isnan(truths).all()
    figures = {"Attitude R": _matrix_figure(times, quats, truths if scored else None)}
    figures["Gyro bias"], axes = _single()
    for axis, colour in enumerate(COLOURS):
        axes.plot(times, biases[:, axis], color=colour, linewidth=1.2, label="xyz"[axis])
        if true_bias is not None:
            axes.axhline(true_bias[axis], **TRUTH, label=None if axis < 2 else "truth")
    _label(axes, "rad/s", legend=True)
    figures["Attitude error" if scored else "Attitude uncertainty"], axes = _single()
    if scored:
        axes.semilogy(times, np.degrees(error_angles(quats, truths)), **ESTIMATE, label="error")
        frobenius = axes.secondary_yaxis("right", functions=(_to_frobenius, _from_frobenius))
        frobenius.set_yticks([1e-4, 1e-3, 1e-2, 0.1, 1.0])
        frobenius.set_ylabel(r"$\|E_R\|$")
    axes.semilogy(times, np.degrees(sigmas), color=COLOURS[0], linewidth=1.0, label="own sigma")
    axes.set_ylim(max(axes.get_ylim()[0], 1e-3), 180.0)
    _label(axes, "degrees", legend=True)
    if true_bias is not None:
        figures["Bias error"], axes = _single()
        axes.semilogy(times, np.linalg.norm(biases - true_bias, axis=1) + 1e-7, **ESTIMATE)
        _label(axes, r"$\|e_\gamma\|$, rad/s")
    return figures


def _matrix_figure(times: Array, quats: Array, truths: Array) -> Figure:
    figure = _figure(9.0, 5.0)
    grid = figure.subplots(3, 3, sharex=True, sharey=True)
    curves = [(batch.matrix(quats), ESTIMATE, "estimate")]
    if truths is not None:
        curves.append((batch.matrix(truths), TRUTH, "truth"))
    for (row, column), axes in np.ndenumerate(grid):
        for matrices, style, label in curves:
            axes.plot(times, matrices[:, row, column], **style, label=label)
        axes.set_ylim(-1.1, 1.1)
        _label(axes, f"$R_{{{row + 1}{column + 1}}}$", legend=(row, column) == (0, 2))
        axes.set_xlabel("time, s" if row == 2 else "")
    return figure


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), constrained_layout=True)


def _single() -> tuple[Figure, Array]:
    figure = _figure(9.0, 2.8)
    return figure, figure.subplots()


def _label(axes: Array, label: str, legend: bool = False) -> None:
    axes.set(xlabel="time, s", ylabel=label)
    axes.grid(alpha=0.3)
    if legend:
        axes.legend(
            loc="lower right", bbox_to_anchor=(1.0, 1.0), ncol=4, frameon=False, borderaxespad=0
        )


def _to_frobenius(angle_deg: Array) -> Array:
    return np.sqrt(8.0) * np.sin(np.radians(np.clip(angle_deg, 1e-9, 180.0)) / 2.0)


def _from_frobenius(norm: Array) -> Array:
    return np.degrees(2.0 * np.arcsin(np.clip(norm / np.sqrt(8.0), 1e-12, 1.0)))
