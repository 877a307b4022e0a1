"""Random simulated rigs, and the verdict and the true errors of a run on one."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from so3_observer.geometry import batch
from so3_observer.reports.assessment import HARMLESS, assess
from so3_observer.reports.timeline import MAX_HEADING_SIGMA, START_TIME, Coverage, Timeline
from so3_observer.simulation.robot import BASES
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import IMU, START_NS, Event, Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import format_marker_map

KINDS = ("hand-held", "flying", "wheeled", "parked")
SHORTFALLS = ("", "no heading", "no position")  # These say what the user gets, and accuse nothing.


class Run(NamedTuple):
    """The arrays have a row for each estimate, by its time of arrival."""

    cause: str  # that the verdict leads with
    problems: dict[str, str]
    suspects: list[int]
    coverage: Coverage
    times: np.ndarray
    headings: np.ndarray  # rad of error
    offsets: np.ndarray  # m of error; NaN where the position is withheld
    sigmas: np.ndarray  # m
    sightings: np.ndarray  # the times of the images that have a marker

    def percentile(self, errors: np.ndarray) -> float:
        """Return the 90th from 3 s on, of what was published."""
        known = errors[(self.times > START_TIME) & np.isfinite(errors)]
        return float(np.percentile(known, 90)) if len(known) else 0.0

    @property
    def misses(self) -> np.ndarray:
        return np.linalg.norm(self.offsets, axis=1)

    @property
    def is_honest(self) -> bool:
        """Whether at most 8% of the positions are beyond three sigma and 1 cm."""
        return bool((np.abs(self.offsets) > 3.0 * self.sigmas + 0.01).any(axis=1).mean() <= 0.08)

    def overclaims(self) -> bool | None:
        """Return whether "Good, to X" has an error above twice X; None if it is not called good."""
        if self.cause or not self.coverage.heading:
            return None
        heading, position = self.percentile(self.headings), self.percentile(self.misses)
        return overclaims(self.coverage, heading, position)


def seconds(event: Event) -> float:
    return (event.arrival_ns - START_NS) / 1e9


def shifted(data: object, shift: float) -> object:
    """Return a message, or a list of them, stamped that many seconds later."""
    if isinstance(data, list):
        return [shifted(item, shift) for item in data]
    return data._replace(stamp_ns=data.stamp_ns + round(shift * 1e9))


def overclaims(coverage: Coverage, heading: float, position: float) -> bool:
    """Hold the true errors, in rad and m, against the figures as they are printed."""
    claimed = max(round(np.degrees(coverage.heading_error), 1), 0.1)
    return bool(
        np.degrees(heading) > 2.0 * claimed
        or position > 2.0 * max(round(coverage.position_error, 2), 0.01)
    )


@dataclass
class Rig:
    scene: Scene
    events: list
    markers: dict
    parameters: dict
    is_cheap: bool
    random: np.random.Generator
    scene_time: Callable = np.asarray  # from the time of arrival

    def spoil(self, topic: str, how: Callable) -> None:
        self.events = [e._replace(data=how(e.data)) if e.topic == topic else e for e in self.events]

    def run(self) -> Run:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "map.yaml")).write_text(format_marker_map(self.markers))
            pipeline = Pipeline(self.parameters | {"marker_map": str(path)})
        timeline, arrivals = Timeline(pipeline.observer, pipeline.problems), []

        def estimates() -> object:
            for event in self.events:
                if (estimate := feed(pipeline, event)) and event.topic == IMU:
                    arrivals.append(seconds(event) - 0.001)
                    yield estimate

        rows, nowhere = list(timeline.following(estimates())), (np.nan,) * 3
        times, coverage = self.scene_time(np.array(arrivals)), timeline.coverage()
        quats = np.reshape([row.quat_xyzw for row in rows], (-1, 4))
        turns = batch.log(batch.multiply(quats, batch.inverse(self.scene.attitude(times))))
        has_heading = np.array([row.covariance[8] < MAX_HEADING_SIGMA**2 for row in rows])
        places = np.reshape([row.position or nowhere for row in rows], (-1, 3))
        return Run(
            assess(pipeline, coverage, []).cause,
            {cause: problem.text for cause, problem in pipeline.problems().items()},
            pipeline.observer.images.suspects(),
            coverage,
            np.array(arrivals),
            np.where(has_heading, np.abs(turns[:, 2]), np.nan),
            places - self.scene.position(times),
            np.sqrt(np.reshape([row.position_variances or nowhere for row in rows], (-1, 3))),
            np.array([seconds(e) for e in self.events if getattr(e.data, "vectors", None)]),
        )


def draw(seed: int, kind: str, **fixed: object) -> Rig:
    """A cheap camera comes with a taped map. It has no mocap, whose law takes it as given."""
    random = np.random.default_rng([seed, 7])
    is_cheap = bool(random.random() < 0.5) and not fixed.get("mocap")
    scene = {
        "seed": seed,
        "duration": 20.0,
        "render": False,
        "markers": int(random.choice([1, 2, 3, 4, 6, 12, 24])),
        "marker_size": random.uniform(0.15, 0.3),
        "imu_rate": float(random.choice([15, 30, 50, 100, 200, 400])),
        "camera_rate": float(random.choice([10, 15, 30])),
        "mocap_rate": 50.0,
        "mocap": not is_cheap and random.random() < 0.4,
        "gyro_bias": tuple(random.normal(0.0, 0.02, 3)),
        "noise": random.uniform(0.5, 2.0),
        "motion": {"flying": random.uniform(2.0, 3.0), "parked": 0.0}.get(
            kind, random.uniform(0.7, 1.5)
        ),
        "robot": str(random.choice(list(BASES))) if kind == "wheeled" else "none",
    }
    if is_cheap:
        errors = random.uniform((0.0, -0.01, 0.01), (0.035, 0.03, 0.03))
        scene |= dict(zip(("mounting_error", "camera_delay", "readout_time"), errors))
    scene |= fixed
    scene.setdefault("room", scene["markers"] > 6 and random.random() < 0.5)
    sensors = Sensors(Scene(SceneSettings(**scene)))
    markers = {
        id_: item._replace(position=tuple(random.normal(item.position, 0.01 * is_cheap)))
        for id_, item in sensors.scene.marker_map().items()
    }
    parameters = {"odometry_topic": "odom" * (kind == "wheeled")}
    return Rig(sensors.scene, list(sensors), markers, parameters, is_cheap, random)


def draw_lap(seed: int, **fixed: object) -> Rig:
    """A wheeled robot that drives about a lap past four to six markers, one at a time."""
    random = np.random.default_rng([seed, 8])
    scene = {
        "duration": 60.0,
        "markers": int(random.integers(4, 7)),
        "imu_rate": float(random.choice([50, 100])),
        "camera_rate": float(random.choice([5, 10])),
        "motion": random.uniform(1.0, 1.4),
        "ramp": float(random.choice([0.0, 0.0, 0.4])),
    }
    return draw(seed, "wheeled", **scene | fixed)


def blame(rig: Rig, run: Run) -> list[str]:
    """Return what a run on a sound rig has accused."""
    unfounded = {"phantom_ids", "odometry_slip", "odometry_jump", "imu_alternates"}
    unfounded |= set() if rig.is_cheap else {"calibration_differs"}
    return [cause for cause in run.problems if cause not in HARMLESS or cause in unfounded]
