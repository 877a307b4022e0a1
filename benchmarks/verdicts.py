"""How often the diagnosis blames a sound part, and how often it names a fault. All is simulated."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from so3_observer.geometry import batch, so3
from so3_observer.reports.assessment import HARMLESS, ranked_causes
from so3_observer.simulation.robot import BASES
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import (
    IMU,
    LINE_OF_SIGHT,
    MAGNETOMETER,
    TF,
    TF_STATIC,
    Sensors,
    feed,
)
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import format_marker_map

KINDS = ("hand-held", "flying", "wheeled", "parked")
# These say what the user gets, and accuse nothing.
NO_BLAME = HARMLESS | {"restart", "gate_opened"}


@dataclass
class Rig:
    events: list
    markers: dict
    parameters: dict
    is_cheap: bool
    random: np.random.Generator

    def spoil(self, topic: str, how: Callable) -> None:
        self.events = [e._replace(data=how(e.data)) if e.topic == topic else e for e in self.events]

    def run(self) -> Pipeline:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "map.yaml")).write_text(format_marker_map(self.markers))
            pipeline = Pipeline(self.parameters | {"marker_map": str(path)})
        for event in self.events:
            feed(pipeline, event)
        return pipeline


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
    return Rig(
        list(sensors), markers, {"odometry_topic": "odom" * (kind == "wheeled")}, is_cheap, random
    )


def blame_of_sound(seed: int) -> list[str]:
    rig = draw(seed, KINDS[seed % len(KINDS)])
    problems = rig.run().problems()
    unfounded = {"phantom_ids", "odometry_slip", "odometry_jump"}
    unfounded |= set() if rig.is_cheap else {"calibration_differs"}
    return [cause for cause in problems if cause not in NO_BLAME or cause in unfounded]


def _axes(rig: Rig, proper: bool | None = None) -> np.ndarray:
    """Return a random way to mix up three axes; with `proper`, a turn or a mirror."""
    while True:
        axes = np.eye(3)[rig.random.permutation(3)] * rig.random.choice([1.0, -1.0], 3)
        if abs(axes.trace()) < 3.0 and proper in (None, np.linalg.det(axes) > 0.0):
            return axes


def _imu(rig: Rig, field: str, how: Callable) -> None:
    rig.spoil(
        IMU,
        lambda sample: sample._replace(
            **{field: (*how(np.array(getattr(sample, field))).tolist(),)}
        ),
    )


def gyro_scale(rig: Rig) -> None:
    scale = rig.random.choice([0.5, 0.8, 0.875, 1.15, 2.0])
    _imu(rig, "gyro", lambda rate: scale * rate)


def gyro_axes(rig: Rig) -> None:
    _imu(rig, "gyro", _axes(rig, proper=False).dot)


def gyro_dead(rig: Rig) -> None:
    _imu(rig, "gyro", lambda _: rig.random.normal(0.0, 0.005, 3))


def accelerometer_axes(rig: Rig) -> None:
    while (axes := _axes(rig))[2, 2] == 1.0:  # A level rig would hardly feel the others.
        pass
    _imu(rig, "acceleration", axes.dot)


def accelerometer_scale(rig: Rig) -> None:
    scale = rig.random.choice([0.7, 1.3, 2.0, 4.0])
    _imu(rig, "acceleration", lambda force: scale * force)


def accelerometer_clipped(rig: Rig) -> None:
    _imu(
        rig,
        "acceleration",
        lambda force: np.clip(rig.random.normal(force, (2.0, 2.0, 12.0)), -19.6, 19.6),
    )


def mounting(rig: Rig) -> None:
    angle = np.radians(rig.random.uniform(15.0, 120.0))
    turn = so3.exp((angle * batch.unit(rig.random.normal(size=3))).tolist())
    rig.spoil(
        TF_STATIC,
        lambda links: [
            links[0],
            links[1]._replace(quat_xyzw=so3.multiply(turn, links[1].quat_xyzw)),
        ],
    )


def lens(rig: Rig) -> None:
    bend = rig.random.choice([-0.25, -0.15, 0.2])

    def bent(ray: so3.Floats) -> so3.Vector:
        x, y, z = ray
        return so3.unit((x, y, z / (1.0 + bend * (x * x + y * y) / (z * z))))

    rig.spoil(
        LINE_OF_SIGHT,
        lambda seen: seen._replace(
            vectors={id_: bent(ray) for id_, ray in seen.vectors.items()},
            corners={id_: list(map(bent, rays)) for id_, rays in seen.corners.items()},
        ),
    )


def marker_axes(rig: Rig) -> None:
    turn = so3.from_matrix(_axes(rig, proper=True).tolist())
    for id_, item in rig.markers.items():
        rig.markers[id_] = item._replace(quat_xyzw=so3.multiply(item.quat_xyzw, turn))


def up_axis(rig: Rig) -> None:
    turn = so3.exp(
        [(-np.pi / 2, 0, 0), (np.pi / 2, 0, 0), (0, np.pi / 2, 0), (np.pi, 0, 0)][
            rig.random.integers(4)
        ]
    )
    for id_, (position, quat, *rest) in rig.markers.items():
        rig.markers[id_] = type(rig.markers[id_])(
            so3.rotate(turn, position), so3.multiply(turn, quat), *rest
        )


def moved_marker(rig: Rig) -> None:
    item = rig.markers[9]
    rig.markers[9] = item._replace(position=so3.add(item.position, (0.0, 0.3, 0.3)))


def false_ids(rig: Rig) -> None:
    def haunted(seen: object) -> object:
        id_, ray = int(rig.random.integers(40)), so3.unit((*rig.random.uniform(-0.6, 0.6, 2), 1.0))
        return (
            seen._replace(vectors={id_: ray} | seen.vectors) if rig.random.random() < 0.8 else seen
        )

    rig.spoil(LINE_OF_SIGHT, haunted)


def magnetometer_axes(rig: Rig) -> None:
    axes, rig.parameters["use_magnetometer"] = _axes(rig), True
    rig.spoil(
        MAGNETOMETER, lambda sample: sample._replace(vector=(*axes.dot(sample.vector).tolist(),))
    )


def position_offset(rig: Rig) -> None:
    angle = rig.random.uniform(0.0, 2.0 * np.pi)
    offset = rig.random.uniform(0.5, 3.0) * np.array((0.3, np.cos(angle), np.sin(angle)))
    rig.spoil(
        TF,
        lambda links: [links[0]._replace(translation=(*(links[0].translation + offset).tolist(),))],
    )


# Each with the cause that must come first, words that its text must have, and what its scene needs.
FAULTS = {
    gyro_scale: ("gyro_scale", "", {}),
    gyro_axes: ("gyro_axes", "", {}),
    gyro_dead: ("imu_stuck", "", {}),
    accelerometer_axes: ("directions_disagree", "accelerometer's", {}),
    accelerometer_scale: ("acceleration_scale", "", {}),
    accelerometer_clipped: ("acceleration_clipped", "", {}),
    mounting: ("mounting_wrong", "", {}),
    lens: ("camera_model", "", {}),
    marker_axes: ("marker_axes", "", {"mocap": False}),
    up_axis: ("directions_disagree", "world_up", {"mocap": False}),
    moved_marker: ("suspect_marker", "9", {"room": False}),
    false_ids: ("phantom_ids", "", {}),
    magnetometer_axes: ("magnetometer_axes", "", {"magnetometer": True}),
    position_offset: ("position_offset", "", {"mocap": True}),
}


def outcome(fault: Callable, seed: int) -> str:
    """Return "named", "missed", or the cause that is wrongly put first.

    The rig is waved before 12 or 24 markers, as the manual asks for a check.
    """
    cause, words, needs = FAULTS[fault]
    rig = draw(seed, "hand-held", markers=(12, 24)[seed % 2], motion=2.0, **needs)
    fault(rig)
    pipeline = rig.run()
    problems = pipeline.problems()
    first = [item for item in ranked_causes(pipeline) if item not in NO_BLAME][:1]
    if cause in problems and first in ([], [cause]):
        return "named" if words in problems[cause].text else "missed"
    return first[0] if first else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, default=300, help="the number of sound scenes")
    parser.add_argument("--each", type=int, default=10, help="the number of scenes of each fault")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    with Pool() as pool:
        seeds = range(arguments.first, arguments.first + arguments.sound)
        blamed = {
            seed: found for seed, found in zip(seeds, pool.map(blame_of_sound, seeds, 1)) if found
        }
        print(f"sound scenes with any blame: {len(blamed)} of {len(seeds)}", blamed, flush=True)
        for index, fault in enumerate(FAULTS):
            first = arguments.first + index * arguments.each
            jobs = [(fault, seed) for seed in range(first, first + arguments.each)]
            outcomes = pool.starmap(outcome, jobs, 1)
            others = [seed for (_, seed), item in zip(jobs, outcomes) if item != "named"]
            print(f"{fault.__name__}: {dict(Counter(outcomes))}", others or "", flush=True)


if __name__ == "__main__":
    main()
