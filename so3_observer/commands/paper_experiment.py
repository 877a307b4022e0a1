"""Reproduces the paper's experiment in simulation."""

from argparse import ArgumentParser, Namespace
from math import pi
from pathlib import Path

import numpy as np

from ..files import staging
from ..geometry import so3
from ..parameters.stage_settings import PAPER
from ..reports.estimate_files import write_estimates
from ..reports.page import write_report
from ..reports.run_summary import summarize
from ..reports.timeline import Timeline
from ..reports.trace import QUAT, TRUTH, Trace
from ..simulation.scene import Scene, SceneSettings
from ..simulation.sensors import Sensors, feed
from ..stages.pipeline import Pipeline
from ..summary import Summary
from .arguments import add_folder

ARTIFICIAL_BIAS = (0.1, 0.3, -0.2)
FIRST_BIAS_ERROR = 1.69  # rad/s, as in the experiment
FIRST_ANGLE = pi - 0.02  # gives |E_R| = 2.828; exactly pi can be an equilibrium
CONVERGED = 0.2  # rad; the law alone is no better at 30 Hz


def add_arguments(parser: ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def run(arguments: Namespace) -> None:
    print(run_experiment(arguments.out, arguments.seed))


def run_experiment(out: Path, seed: int) -> Summary:
    """Two markers, everything at 30 Hz, the artificial bias, and a start half a turn off."""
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
    timeline = Timeline(pipeline.observer, pipeline.problems)
    with staging(out) as scratch:
        estimates = filter(None, (feed(pipeline, event) for event in sensors))
        for estimate in write_estimates(timeline.following(estimates), scratch):
            trace.add(estimate)
        trace.finish()
        summary = summarize("The paper's experiment, simulated", trace, timeline, pipeline, [])
        first = np.subtract(so3.matrix(trace.points[0, QUAT]), so3.matrix(trace.points[0, TRUTH]))
        summary.facts["initial |E_R|"] = f"{np.linalg.norm(first):.3f}"
        summary.good = (trace.percentile(90) or 0.0) < CONVERGED
        summary.verdict = (
            f"the law alone {'converges' if summary.good else 'fails'} from half a turn off"
        )
        summary.next_step = f"open {out / 'report.html'}"
        write_report(scratch / "report.html", summary, trace, timeline, pipeline)
    return summary
