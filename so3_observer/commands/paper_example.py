"""Reproduces the paper: its numerical example, and its experiment in simulation."""

from math import pi
from pathlib import Path

import numpy as np

from ..files import staging
from ..geometry import so3
from ..parameters.stage_settings import PAPER
from ..reports.page import write_report
from ..reports.plots import example_figure
from ..reports.summary import Summary, summarize
from ..reports.trace import Trace
from ..simulation import paper_example
from ..stages.pipeline import Pipeline
from .replay import write_estimates

ARTIFICIAL_BIAS = (0.1, 0.3, -0.2)
FIRST_BIAS_ERROR = 1.69  # rad/s, as in the experiment
FIRST_ANGLE = pi - 0.02  # gives |E_R| = 2.828; exactly pi can be an equilibrium


def run_example(out: Path, k_r: float, k_gamma: float, step: float) -> Summary:
    rows = paper_example.run(paper_example.first_guess(k_r, k_gamma), step)
    title = f"The paper's example with k_R = {k_r:g} and k_gamma = {k_gamma:g}"
    with staging(out) as scratch:
        header = "t,attitude_error,bias_error"
        np.savetxt(scratch / "errors.csv", rows, "%.9g", ",", header=header, comments="")
        example_figure(rows, title).savefig(scratch / "errors.png", dpi=150)
    geometry = paper_example.geometry()
    designed = geometry.design_gains(1.65 * so3.norm(paper_example.BIAS))
    facts = {
        "geometry": f"c1 = {geometry.c1:.3g}, c2 = {geometry.c2:.3g}, d = {geometry.d:.3g}",
        "gains by its formulas": "k_R = {:.3g}, k_gamma = {:.5g}".format(*designed),
        "errors at 10 s": "|E_R| = {:.2e}, |e_gamma| = {:.2e}".format(*rows[-1, 1:]),
    }
    return Summary(title, facts)


def run_experiment(out: Path, seed: int) -> Summary:
    """Two markers, everything at 30 Hz, the artificial bias, and a start half a turn off."""
    from ..simulation.scene import Scene, SceneSettings
    from ..simulation.sensors import Sensors, feed

    scene = SceneSettings(seed=seed, duration=30.0, imu_rate=30.0, gyro_bias=so3.ZERO)
    sensors = Sensors(Scene(scene))
    slant = so3.unit((1.0, -1.0, 1.0))
    start = so3.multiply(sensors.truth(sensors.start_ns), so3.exp(so3.scaled(slant, FIRST_ANGLE)))
    first_bias = so3.add(ARTIFICIAL_BIAS, so3.scaled(slant, FIRST_BIAS_ERROR))
    pipeline = Pipeline(
        PAPER
        | {
            "artificial_bias": ARTIFICIAL_BIAS,
            "initial_attitude_xyzw": start,
            "initial_bias": first_bias,
        }
    )
    trace = Trace(sensors.truth, ARTIFICIAL_BIAS)
    with staging(out) as scratch:
        estimates = filter(None, (feed(pipeline, event) for event in sensors))
        for estimate in write_estimates(estimates, scratch):
            trace.add(estimate)
        trace.finish()
        summary = summarize("The paper's experiment, simulated", trace, pipeline, [])
        first = np.subtract(so3.matrix(trace.points[0, 1:5]), so3.matrix(trace.points[0, 9:]))
        summary.facts["initial |E_R|"] = f"{np.linalg.norm(first):.3f}"
        write_report(scratch / "report.html", summary, trace)
    return summary
