"""The shared recordings as sensor events, ways to make them poorer, and how a run is scored."""

import random
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from so3_observer.bags.playback import Playback
from so3_observer.bags.reader import Bag
from so3_observer.bags.trajectory import TruthFile
from so3_observer.geometry import batch, so3
from so3_observer.messages.odometry import read_odometry
from so3_observer.simulation.sensors import (
    IMU,
    LINE_OF_SIGHT,
    MAGNETOMETER,
    ODOMETRY,
    TF,
    TF_STATIC,
    Event,
    feed,
)
from so3_observer.stages.pipeline import Pipeline

GROUPS = {
    "real": ("starloc-loop-2d_s1", "starloc-loop-2d-fast_s3", "starloc-loop-3d_s5"),
    "made": (
        *("euroc-V1_02_medium", "euroc-V2_02_medium", "tumvi-room1", "tumvi-room4"),
        *("broad-02", "broad-10", "broad-16"),
    ),
    "drone": ("umd-mapping", "umd-mountain", "umd-slow-circle"),
    "stereo": ("euroc-april-a",),
    "magnetometer": tuple(f"magnetometer-{trial}" for trial in ("02", "16", "28", "33")),
}
SPARSE = {
    "corridor": ("corridor-0",),
    "husky": tuple(f"husky-{run}" for run in ("even05", "uneven17", "uneven18", "uneven20")),
    "kobuki": ("kobuki-0", "kobuki-2", "kobuki-8"),
    "room": ("room-1", "room-4"),
    "webcam": ("webcam-1", "webcam-4"),
}
WHEELED = (*SPARSE["corridor"], *SPARSE["husky"], *SPARSE["kobuki"])
BOARD = "tumvi-board"
SCENES = {**dict.fromkeys(GROUPS["drone"], "umd"), "euroc-april-a": "euroc-april-a"}
ADDED_BIAS = (0.1, 0.3, -0.2)  # rad/s, in the real and made groups
CALIBRATED = {"camera_rotation_sigma": 0.001}  # for the rigs whose given mounting is right
DICTIONARY = "DICT_APRILTAG_36h11"
TOPICS = {
    "imu": IMU,
    "transforms": TF,
    "static transforms": TF_STATIC,
    "lines of sight": LINE_OF_SIGHT,
    "magnetometer": MAGNETOMETER,
    "odometry": ODOMETRY,
}
Events = Iterable[Event]


class Result(NamedTuple):
    stamps_ns: np.ndarray
    quats: np.ndarray
    sigmas: np.ndarray | None = None  # rad, about the world's axes
    positions: np.ndarray | None = None
    pipeline: Pipeline | None = None
    position_sigmas: np.ndarray | None = None  # m


class Score(NamedTuple):
    """Angles are in degrees."""

    attitude: float  # the 90th percentile
    tilt: float
    position: float  # the median, m
    beyond: float  # the share of samples beyond 3 sigma + 0.5 degrees about any axis
    sigma_ratio: float  # the median sigma over the median error
    position_90: float = np.nan  # the 90th percentile, m
    position_beyond: float = np.nan  # the share beyond 3 sigma + 1 cm on any axis
    position_sigma_ratio: float = np.nan


@cache
def events_of(bags: Path, name: str) -> list[Event]:
    parameters = {"dictionary": DICTIONARY, "use_magnetometer": "magnetometer" in name}
    parameters |= {
        "odometry_topic": "/odom" * (name in WHEELED),
        "border_bits": 1 + (name == BOARD),
    }
    return read_events(bags / name, parameters)


def read_events(path: Path, parameters: dict) -> list[Event]:
    """Pictures are replaced by the lines of sight that the marker stage finds in them."""
    events = []
    with Bag(path) as bag:
        playback = Playback(bag, parameters)
        stages = [Pipeline({}).marker(0, camera) for camera in playback.cameras]
        for topic, arrival_ns, message in bag.messages(playback.roles):
            role = playback.roles[topic]
            if role == "camera info":
                stages[0].set_camera_info(message)
            elif role == "odometry":
                events.append(Event(arrival_ns, ODOMETRY, read_odometry(message)))
            elif role != "images":
                events.append(Event(arrival_ns, TOPICS[role], message))
            elif seen := stages[0].process_message(message):
                events.append(Event(arrival_ns, LINE_OF_SIGHT, seen))
    return events


def run(
    bags: Path, name: str, keep: Callable[[Events], Events] = iter, maps: str = "map", **parameters
) -> Result:
    if name in SCENES:
        parameters.setdefault("marker_map", str(bags / f"{SCENES[name]}.{maps}.yaml"))
    elif (bags / f"{name}.map.yaml").exists():
        parameters.setdefault("marker_map", str(bags / f"{name}.map.yaml"))
    if name in WHEELED:
        parameters.setdefault("odometry_topic", "/odom")
    return run_on(keep(events_of(bags, name)), parameters)


def run_on(events: Events, parameters: dict) -> Result:
    pipeline = Pipeline(parameters)
    estimates = [out for event in events if (out := feed(pipeline, event))]
    return Result(
        np.array([item.stamp_ns for item in estimates]),
        np.array([item.quat_xyzw for item in estimates]),
        np.sqrt([item.covariance[::4] for item in estimates]),
        np.array([item.position or (np.nan,) * 3 for item in estimates]),
        pipeline,
        np.sqrt([item.position_variances or (np.nan,) * 3 for item in estimates]),
    )


def from_csv(path: Path) -> Result:
    """Read a file that `replay` has written."""
    stamps = np.loadtxt(path, np.int64, delimiter=",", skiprows=1, usecols=0)
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    return Result(stamps, rows[:, 1:5], rows[:, 8:11], rows[:, 11:14], None, rows[:, 14:17])


def score(bags: Path, name: str, result: Result) -> Score:
    truth = TruthFile(bags / f"{name.removesuffix('-late-camera')}.truth.tum")
    first_ns = next(event.data.stamp_ns for event in events_of(bags, name) if event.topic == IMU)
    start_ns = first_ns + (5e9 if name in SCENES or name == BOARD else 15e9)
    if bags.name == "sparse":
        sightings = (event.data for event in events_of(bags, name) if event.topic == LINE_OF_SIGHT)
        start_ns = next(seen.stamp_ns for seen in sightings if seen.vectors) + 3e9
    return score_from(start_ns, truth, result)


def score_from(start_ns: float, truth: TruthFile, result: Result) -> Score:
    rows, truths = result.stamps_ns >= start_ns, truth(result.stamps_ns)
    rows &= ~np.isnan(truths[:, 0])
    quats, truths = result.quats[rows], truths[rows]
    errors = np.degrees(batch.log(batch.multiply(quats, batch.inverse(truths))))
    angles = np.linalg.norm(errors, axis=1)
    downs = [batch.rotate(batch.inverse(item), so3.DOWN) for item in (quats, truths)]
    tilts = np.degrees(np.arccos(np.clip(np.sum(downs[0] * downs[1], axis=1), -1.0, 1.0)))
    position = beyond = ratio = np.nan
    of_position = ()
    if result.positions is not None:  # A position that is withheld counts as the worst.
        offsets = (result.positions - truth.positions(result.stamps_ns))[rows]
        misses = np.nan_to_num(np.linalg.norm(offsets, axis=1), nan=1e9)
        position = np.median(misses)
        if result.position_sigmas is not None and position < 1e9:
            sigmas = result.position_sigmas[rows]
            of_position = (
                np.percentile(misses, 90),
                np.mean((np.abs(offsets) > 3.0 * sigmas + 0.01).any(axis=1)),
                np.nanmedian(np.linalg.norm(sigmas, axis=1)) / position,
            )
    if result.sigmas is not None:
        sigmas = np.degrees(result.sigmas[rows])
        beyond = np.mean((np.abs(errors) > 3.0 * sigmas + 0.5).any(axis=1))
        ratio = np.median(np.linalg.norm(sigmas, axis=1)) / np.median(angles)
    return Score(
        np.percentile(angles, 90), np.percentile(tilts, 90), position, beyond, ratio, *of_position
    )


def of_group(scores: list[Score]) -> Score:
    """Return geometric means, but the plain mean of the shares."""
    table = np.array(scores)
    means = np.exp(np.log(table + 1e-12).mean(axis=0))
    return Score(*means[:3], table[:, 3].mean(), *means[4:6], table[:, 6].mean(), means[7])


def is_honest(group: Score) -> bool:
    return group.beyond <= 0.05 and group.sigma_ratio <= 3.0


def position_is_honest(group: Score) -> bool:
    return group.position_beyond <= 0.05 and group.position_sigma_ratio <= 3.0


def alignment(found: dict, true: dict) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the rigid motion from one map to the other, and the RMS distance that it leaves."""
    ours, theirs = (np.array([markers[id_].position for id_ in found]) for markers in (found, true))
    rotation = batch.nearest_rotation((theirs - theirs.mean(axis=0)).T @ (ours - ours.mean(axis=0)))
    shift = np.mean(theirs - ours @ rotation.T, axis=0)
    return (
        rotation,
        shift,
        np.sqrt(np.mean(np.sum((ours @ rotation.T + shift - theirs) ** 2, axis=1))),
    )


def scale_error(found: dict, true: dict) -> float:
    """Return the share by which a map is too large."""
    ours, theirs = (np.array([markers[id_].position for id_ in found]) for markers in (found, true))
    ours, theirs = (points - points.mean(axis=0) for points in (ours, theirs))
    return float(np.sum(ours @ alignment(found, true)[0].T * theirs) / np.sum(theirs**2)) - 1.0


def scaled(markers: dict, factor: float) -> dict:
    return {
        id_: marker._replace(position=factor * np.array(marker.position))
        for id_, marker in markers.items()
    }


def without_mocap(events: Events) -> Events:
    return (event for event in events if event.topic != TF)


def imu_alone(events: Events) -> Events:
    return (event for event in events if event.topic == IMU)


def one_camera(frame: str, events: Events) -> Events:
    return (item for item in events if item.topic != LINE_OF_SIGHT or item.data.frame == frame)


def mocap_cut(events: Events) -> Events:
    """Leave the positions out for the last 10 s of every 30."""
    start = None
    for event in events:
        if event.topic == IMU and start is None:
            start = event.arrival_ns
        if event.topic != TF or start is None or (event.arrival_ns - start) / 1e9 % 30.0 < 20.0:
            yield event


def thinned(topic: str, rate: float, noise: float, events: Events) -> Events:
    """Keep one topic at a lower rate; positions also get noise, in metres."""
    gauss, slot = random.Random(0).gauss, None
    for event in events:
        if event.topic == topic:
            previous, slot = slot, int(event.arrival_ns * rate // 1e9)
            if slot == previous:
                continue
            if noise:
                point = tuple(x + gauss(0.0, noise) for x in event.data[0].translation)
                event = event._replace(data=[event.data[0]._replace(translation=point)])
        yield event
