"""The figures of a run, of a map, and of the paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Patch

from ..fusion.aiding.markers.records import MarkerRecord
from ..fusion.lock import Status
from ..geometry import batch
from ..geometry.batch import Array
from ..mapping.standing import Kind, Standing
from ..storage.marker_map import Marker
from ..summary import printable
from .route import Route
from .timeline import Timeline
from .trace import (
    BIAS,
    POSITION,
    POSITION_SIGMAS,
    QUAT,
    SIGMAS,
    TIME,
    TRUE_POSITION,
    Trace,
    error_angles,
    error_vectors,
)
from .trace import TRUTH as TRUE_QUAT

COLOURS = ("#d55e00", "#009e73", "#0072b2")  # x, y, z; distinct with any colour vision
ESTIMATE = {"color": "#0072b2", "linewidth": 1.2}
TRUTH = {"color": "#222222", "linewidth": 1.0, "linestyle": (0, (4, 3))}
SMOOTHED = {"color": "#009e73", "linewidth": 1.0}
BAND, NO_MARKERS, ADVICE = "#bcd7ec", "#e69f00", "#cc33aa"
CHANGES = {
    Kind.NEW: "#009e73",
    Kind.MOVED: "#d55e00",
    Kind.UNSURE: "#f0e442",
    Kind.REFUSED: "#999999",
}
MAX_LABELS, ELLIPSES = 100, 150
LOGARITHMIC = 10.0  # times a band's usual width
STATE_COLOURS = {
    Status.LOCKED.value: "#0072b2",
    Status.SETTLING.value: "#56b4e9",
    Status.PROVISIONAL.value: "#f0e442",
    Status.MAGNETIC.value: "#cc79a7",
    Status.TILT_ONLY.value: "#e69f00",
    Status.LOST.value: "#7a1f00",
    Status.NO_ATTITUDE.value: "#222222",
    "used": "#009e73",
    "rejected": "#d55e00",
    "idle": "#b8c4bf",
    "absent": "#eeeeee",
}

Spans = Sequence[tuple[float, float]]


def example_figure(rows: Array, title: str) -> Figure:
    """Plot rows of (t, |E_R|, |e_gamma|)."""
    figure = _figure(9.0, 3.4)
    figure.suptitle(title)
    labels = (r"attitude error $\|E_R\|$", r"bias error $\|e_\gamma\|$, rad/s")
    for axes, errors, label in zip(figure.subplots(1, 2), rows.T[1:], labels):
        axes.plot(rows[:, 0], errors, **ESTIMATE)
        _label(axes, label)
    return figure


def map_figure(
    markers: Mapping[int, Marker], route: Array, suspects: tuple[int, ...] = ()
) -> Figure:
    """Draw the markers and a path from above and from the side."""
    figure = _figure(9.0, 4.2)
    for axes, upward in zip(figure.subplots(1, 2), (1, 2)):
        axes.plot(route[:, 0], route[:, upward], color=ESTIMATE["color"], linewidth=0.8)
        _draw_markers(axes, markers, suspects, upward)
        axes.set(
            xlabel="x, m",
            ylabel=f"{'xyz'[upward]}, m",
            title=("from above", "from the side")[upward - 1],
        )
    return figure


def route_figure(
    markers: Mapping[int, Marker],
    suspects: tuple[int, ...],
    trace: Trace,
    smoothed: Trace | None,
    route: Route | None,
    standings: Mapping[int, Standing] = {},
) -> Figure:
    """Draw the path from above, with its uncertainty, and the place for another marker."""
    points, figure = trace.points, _figure(9.0, 6.2)
    axes, places = figure.subplots(), points[:, POSITION]
    blind = np.zeros(len(points), bool)
    for start, end in route.stretches() if route else ():
        blind |= (points[:, TIME] >= start) & (points[:, TIME] <= end)
    known = np.flatnonzero(np.isfinite(points[:, POSITION_SIGMAS][:, 0]))
    for count, row in enumerate(known[:: len(known) // ELLIPSES + 1]):
        width, height, _ = 6.0 * points[row, POSITION_SIGMAS]
        label = None if count else "three sigma"
        axes.add_patch(Ellipse(places[row, :2], width, height, color=BAND, label=label))
    axes.plot(*places.T[:2], **ESTIMATE, label="estimate")
    if (blind & np.isfinite(places[:, 0])).any():
        unseen = np.where(blind[:, None], places, np.nan)
        halo = {"color": NO_MARKERS, "alpha": 0.3, "linewidth": 8.0, "solid_capstyle": "butt"}
        axes.plot(*unseen.T[:2], **halo, zorder=0.5, label="no markers")
    if smoothed:
        axes.plot(*smoothed.points[:, POSITION].T[:2], **SMOOTHED, label="smoothed")
    if not np.isnan(points[:, TRUE_POSITION]).all():
        axes.plot(*points[:, TRUE_POSITION].T[:2], **TRUTH, label="truth")
    if advice := route and route.next_marker():
        arrow = (3, 0, np.degrees(advice.heading) - 90.0)
        style = {"color": ADVICE, "markersize": 11, "linestyle": ""}
        axes.plot(*advice.position[:2], marker=arrow, **style, label="next marker in view")
        ahead = 36.0 * np.cos(advice.heading), 36.0 * np.sin(advice.heading)
        pointer = {"arrowstyle": "<-", "color": ADVICE, "linewidth": 1.5}
        axes.annotate(
            "", advice.position[:2], ahead, textcoords="offset points", arrowprops=pointer
        )
    for kind, colour in CHANGES.items():
        if ids := [id_ for id_, item in standings.items() if item.kind is kind]:
            x, y, _ = np.transpose([standings[id_].marker.position for id_ in ids])
            axes.plot(
                x, y, "o", color=colour, markersize=11, alpha=0.6, label=f"{kind.value} marker"
            )
    others = {id_: item.marker for id_, item in standings.items() if item.kind in CHANGES}
    _draw_markers(axes, others | dict(markers), suspects, 1)
    _label(axes, "y, m", legend=True)
    axes.set_xlabel("x, m")
    return figure


def _draw_markers(
    axes: Any, markers: Mapping[int, Marker], suspects: tuple[int, ...], upward: int
) -> None:
    """Draw them on x and the axis `upward`. In a building, only the dot is large enough to see."""
    for id_, marker in markers.items():
        colour = COLOURS[0] if id_ in suspects else "#222222"
        x, y = marker.position[0], marker.position[upward]
        if len(points := np.array(marker.corners())):
            axes.fill(*points.T[[0, upward]], facecolor="#dddddd", edgecolor=colour, linewidth=0.9)
        axes.plot(x, y, "s", color=colour, markersize=3)
        if len(markers) <= (MAX_LABELS if upward == 1 else MAX_LABELS // 4):
            axes.annotate(
                str(id_), (x, y), (3, 3), textcoords="offset points", size=8, color=colour
            )
    axes.set_aspect("equal", "datalim")
    axes.grid(alpha=0.3)


def band_figure(trace: Trace, smoothed: Trace | None = None, blind: Spans = ()) -> Figure:
    """Draw three sigma about each of the world's axes, and in it the error if there is a truth."""

    def curves(points: Array) -> tuple[Array, Array, Array]:
        errors = error_vectors(points[:, QUAT], points[:, TRUE_QUAT])
        return points[:, TIME], np.degrees(points[:, SIGMAS]), np.degrees(errors)

    labels = ("about x, deg", "about y, deg", "heading, deg")
    return _bands(curves(trace.points), smoothed and curves(smoothed.points), blind, labels)


def position_figure(trace: Trace, smoothed: Trace | None = None, blind: Spans = ()) -> Figure:
    def curves(points: Array) -> tuple[Array, Array, Array]:
        errors = points[:, POSITION] - points[:, TRUE_POSITION]
        return points[:, TIME], points[:, POSITION_SIGMAS], errors

    labels = ("x, m", "y, m", "z, m")
    return _bands(curves(trace.points), smoothed and curves(smoothed.points), blind, labels)


def _bands(live: Array, smoothed: Array, blind: Spans, labels: tuple[str, ...]) -> Figure:
    """Each curve is times, sigmas and errors. A band that grows far gets a logarithmic scale."""
    figure, (times, sigmas, errors) = _figure(9.0, 4.8), live
    for axis, axes in enumerate(figure.subplots(3, 1, sharex=True)):
        band, error = 3.0 * sigmas[:, axis], errors[:, axis]
        for count, (start, end) in enumerate(blind):
            label = None if count else "no markers"
            axes.axvspan(start, end, color=NO_MARKERS, alpha=0.15, linewidth=0, label=label)
        axes.fill_between(times, -band, band, color=BAND, linewidth=0, label="three sigma")
        if not np.isnan(error).all():
            axes.plot(times, error, color=COLOURS[0], linewidth=0.8, label="error")
        if smoothed and not np.isnan(smoothed[2]).all():
            axes.plot(smoothed[0], smoothed[2][:, axis], **SMOOTHED, label="smoothed error")
        elif smoothed:
            edges = np.outer(smoothed[1][:, axis], (-3.0, 3.0))
            axes.plot(smoothed[0], edges, **SMOOTHED)[0].set_label("smoothed")
        reach = np.fmax(band, np.abs(error))
        reach = reach[np.isfinite(reach)]
        usual, widest = np.percentile(reach[len(reach) // 10 :], (10, 97)) + 1e-4
        if widest > LOGARITHMIC * usual:
            axes.set_yscale("symlog", linthresh=10.0 ** np.round(np.log10(usual)))
            axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(-1.4 * widest, 1.4 * widest)
        _label(axes, labels[axis], legend=axis == 0)
        axes.set_xlabel("time, s" if axis == 2 else "")
    return figure


def timeline_figure(timeline: Timeline) -> Figure:
    figure = _figure(9.0, 1.2 + 0.36 * len(timeline.rows))
    axes, shown = figure.subplots(), {}
    for row, changes in enumerate(timeline.rows.values()):
        ends = [time for time, _ in changes[1:]] + [timeline.time]
        for state, colour in STATE_COLOURS.items():
            spans = [
                (start, end - start) for (start, word), end in zip(changes, ends) if word == state
            ]
            if spans:
                axes.broken_barh(spans, (row - 0.36, 0.72), color=colour, linewidth=0)
                shown[state] = Patch(color=colour, label=state)
    axes.set_yticks(range(len(timeline.rows)))
    axes.set_yticklabels([f"{printable(name):.32}".replace("$", r"\$") for name in timeline.rows])
    axes.set(
        xlabel="time, s", xlim=(0.0, timeline.time or 1.0), ylim=(len(timeline.rows) - 0.5, -0.5)
    )
    axes.legend(
        handles=list(shown.values()),
        loc="lower right",
        bbox_to_anchor=(1.0, 1.0),
        ncol=5,
        frameon=False,
        borderaxespad=0,
        fontsize=9,
    )
    return figure


def residual_figure(records: Mapping[int, MarkerRecord]) -> Figure:
    """Draw each marker's recent RMS residual; of many, the largest."""
    ids = sorted(sorted(records, key=lambda id_: -records[id_].mean_square)[: MAX_LABELS // 2])
    figure, axes = _single()
    colours = [COLOURS[0] if records[id_].ever_suspect else ESTIMATE["color"] for id_ in ids]
    residuals = [np.degrees(records[id_].mean_square ** 0.5) for id_ in ids]
    axes.bar(list(map(str, ids)), residuals, color=colours)
    axes.set(
        xlabel="marker (suspect ones in orange)", ylabel="RMS, degrees", xlim=(-1, max(len(ids), 8))
    )
    axes.tick_params("x", labelsize=7 if len(ids) > 25 else 9)
    axes.grid(axis="y", alpha=0.3)
    return figure


def paper_figures(trace: Trace) -> dict[str, Figure]:
    """Return the plots of the paper's experiment by caption. The errors need a truth."""
    times, quats, biases = trace.points[:, TIME], trace.points[:, QUAT], trace.points[:, BIAS]
    truths, true_bias = trace.points[:, TRUE_QUAT], trace.true_bias
    scored = not np.isnan(truths).all()
    figures = {"Attitude R": _matrix_figure(times, quats, truths if scored else None)}
    figures["Gyro bias"], axes = _single()
    for axis, colour in enumerate(COLOURS):
        axes.plot(times, biases[:, axis], color=colour, linewidth=1.2, label="xyz"[axis])
        if true_bias is not None:
            axes.axhline(true_bias[axis], **TRUTH, label=None if axis < 2 else "truth")
    _label(axes, "rad/s", legend=True)
    if scored:
        figures["Attitude error"], axes = _single()
        axes.semilogy(times, np.degrees(error_angles(quats, truths)), **ESTIMATE)
        frobenius = axes.secondary_yaxis("right", functions=(_to_frobenius, _from_frobenius))
        frobenius.set_yticks([1e-4, 1e-3, 1e-2, 0.1, 1.0])
        frobenius.set_ylabel(r"$\|E_R\|$")
        axes.set_ylim(max(axes.get_ylim()[0], 1e-3), 180.0)
        _label(axes, "degrees")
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
            loc="lower right",
            bbox_to_anchor=(1.0, 1.0),
            ncol=6,
            frameon=False,
            borderaxespad=0,
            fontsize=9,
        )


def _to_frobenius(angle_deg: Array) -> Array:
    return np.sqrt(8.0) * np.sin(np.radians(np.clip(angle_deg, 1e-9, 180.0)) / 2.0)


def _from_frobenius(norm: Array) -> Array:
    return np.degrees(2.0 * np.arcsin(np.clip(norm / np.sqrt(8.0), 1e-12, 1.0)))
