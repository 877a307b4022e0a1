"""Starts before one marker, hours of driving and parking, and a knock. All is simulated."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import numpy as np
from recordings import Events

from so3_observer.geometry import batch, so3
from so3_observer.simulation.scene import QUAT_FACING, Scene, SceneSettings
from so3_observer.simulation.sensors import LINE_OF_SIGHT, START_NS, Event, Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import format_marker_map

ROBOT = {
    "robot": "differential",
    "markers": 8,
    "render": False,
    "mocap": False,
    "imu_rate": 50.0,
    "camera_rate": 5.0,
    "gyro_bias": (0.01, -0.02, 0.015),
    "mounting_error": 0.03,
}
LONG_RUNS = {  # each with its length, in units of --duration
    "driving": (2.0, {}),
    "parked": (1.0, {"pause": 1e5}),
    "parked, no wheels": (1.0, {"robot": "none", "motion": 0.0, "markers": 4}),
    "parked, no wheels, one marker": (1.0, {"robot": "none", "motion": 0.0, "markers": 1}),
}
KNOCK = np.radians(2.0)


class Errors(NamedTuple):
    """Ten times a second: those about and along the world's axes, in degrees and metres."""

    times: np.ndarray
    turns: np.ndarray
    turn_sigmas: np.ndarray
    shifts: np.ndarray  # NaN while the position is withheld
    shift_sigmas: np.ndarray
    problems: list[str]

    def during(self, start: float, end: float) -> "Errors":
        rows = (start <= self.times) & (self.times < end)
        return Errors(*(column[rows] for column in self[:5]), self.problems)

    def sizes(self) -> np.ndarray:
        """Return the 90th percentiles of the four lengths."""
        lengths = np.nan_to_num(np.linalg.norm(self[1:5], axis=2), nan=1e3)
        return np.percentile(lengths, 90, axis=1)

    def beyond(self, degrees: float = 0.5, metres: float = 0.01) -> np.ndarray:
        """Return whether each sample is beyond three sigma and that allowance, on any axis."""
        of_attitude = np.abs(self.turns) > 3.0 * self.turn_sigmas + degrees
        return (of_attitude | (np.abs(self.shifts) > 3.0 * self.shift_sigmas + metres)).any(axis=1)

    def __str__(self) -> str:
        return "{:.2f} deg (sigma {:.2f}), {:.3f} m (sigma {:.3f})".format(*self.sizes())


def run(scene: Scene, spoil: Callable[[Events], Events] = iter, **parameters) -> Errors:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "map.yaml")).write_text(format_marker_map(scene.marker_map()))
        wheels = {"odometry_topic": "odom" * bool(scene.drive)}
        pipeline = Pipeline({"marker_map": str(path), **wheels, **parameters})
    estimates = (out for event in spoil(Sensors(scene)) if (out := feed(pipeline, event)))
    every, unknown = round(scene.settings.imu_rate / 10.0), (np.nan,) * 3
    kept = [item for index, item in enumerate(estimates) if index % every == 0]
    times = np.array([item.stamp_ns - START_NS for item in kept]) / 1e9
    quats = np.array([item.quat_xyzw for item in kept])
    return Errors(
        times,
        np.degrees(batch.log(batch.multiply(quats, batch.inverse(scene.attitude(times))))),
        np.degrees(np.sqrt([item.covariance[::4] for item in kept])),
        np.array([item.position or unknown for item in kept]) - scene.position(times),
        np.sqrt([item.position_variances or unknown for item in kept]),
        list(pipeline.problems()),
    )


def one_marker(seed: int, slant: float, distance: float, **settings) -> Scene:
    """Return a scene whose only marker, of 0.16 m, is ahead of the start and turned by `slant`."""
    settings = ROBOT | {"markers": 1, "marker_size": 0.16, "duration": 10.0} | settings
    scene = Scene(SceneSettings(seed=seed, **settings))
    heading = so3.yaw(scene.attitude(np.zeros(1))[0])
    ahead = (distance * np.cos(heading), distance * np.sin(heading), 0.2)
    scene.centres = scene.position(np.zeros(1)) + ahead
    scene.marker_quats = np.array([so3.multiply(so3.exp((0, 0, heading + slant)), QUAT_FACING)])
    return scene


def start(seed: int) -> Errors:
    """Half are within 5 degrees of face on. A third stand, a third drive off, a third are held."""
    random = np.random.default_rng([seed, 6])
    slant = np.radians(random.uniform(-1.0, 1.0) * (50.0 if seed % 2 else 5.0))
    moving = ({"pause": 60.0}, {"motion": 0.5}, {"robot": "none", "motion": 0.5})[seed % 3]
    rates = {"imu_rate": 100.0, "camera_rate": (5.0, 15.0)[seed // 6 % 2]}
    return run(one_marker(seed, slant, random.uniform(1.5, 3.9), **moving, **rates))


def knocked(time: float, seed: int, events: Events) -> Iterator[Event]:
    """Turn the camera about a seeded axis."""
    turn = batch.exp(KNOCK * batch.unit(np.random.default_rng([seed, 7]).normal(size=3)))
    for event in events:
        if event.topic == LINE_OF_SIGHT and event.data.stamp_ns > START_NS + time * 1e9:
            vectors, corners = (
                {id_: batch.rotate(turn, np.array(rays)).tolist() for id_, rays in part.items()}
                for part in (event.data.vectors, event.data.corners)
            )
            event = event._replace(data=event.data._replace(vectors=vectors, corners=corners))
        yield event


def knock(time: float, seed: int, **parameters) -> Errors:
    """Return the minute that follows the three minutes after a knock."""
    scene = Scene(SceneSettings(seed=seed, duration=time + 240.0, **ROBOT))
    return run(scene, partial(knocked, time, seed), **parameters).during(time + 180.0, np.inf)


def long_run(name: str, unit: float) -> str:
    length, settings = LONG_RUNS[name]
    errors, end = (
        run(Scene(SceneSettings(duration=length * unit, **ROBOT | settings))),
        length * unit,
    )
    first, last = errors.during(60.0, 60.0 + unit / 12), errors.during(end - unit / 12, end)
    beyond = f"{errors.beyond().mean():.1%} beyond 3 sigma"
    return f"{name}, {end:.0f} s: from {first} to {last}; {beyond} {errors.problems}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--knocks", type=float, nargs="*", default=[20, 60, 200, 720, 1800])
    parser.add_argument("--duration", type=float, default=3600.0, help="of a parked run, in s")
    arguments = parser.parse_args()
    with Pool() as pool:
        if starts := pool.map(start, range(arguments.starts), 1):
            for allowance in ((0.0, 0.0), (0.5, 0.01)):
                shares = np.array([errors.beyond(*allowance).mean() for errors in starts])
                print(
                    "starts beyond 3 sigma + {} deg or {} m:".format(*allowance),
                    f"{shares.mean():.1%} of the samples; ever, the seeds {np.flatnonzero(shares)}",
                )
            sizes = np.median([errors.during(3.0, 10.0).sizes() for errors in starts], axis=0)
            print("  the median from 3 s: {:.2f} deg (sigma {:.2f})".format(*sizes))
            print(
                "  warnings:", {n: item.problems for n, item in enumerate(starts) if item.problems}
            )
        jobs = [(time, seed) for seed, time in enumerate(arguments.knocks)]
        for (time, _), errors in zip(jobs, pool.starmap(knock, jobs, 1)):
            print(
                f"3 minutes after a knock at {time:.0f} s: {errors} {errors.problems}", flush=True
            )
        jobs = [(name, arguments.duration) for name in LONG_RUNS if arguments.duration]
        print("\n".join(pool.starmap(long_run, jobs, 1)))


if __name__ == "__main__":
    main()
