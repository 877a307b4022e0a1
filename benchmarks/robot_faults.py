"""The faults of a wheeled robot with few markers. Each spoils a rig of `rigs.draw_lap`."""

from collections.abc import Callable, Mapping
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from rigs import SHORTFALLS, Rig, Run, draw_lap, seconds, shifted

from so3_observer.geometry import batch, poses, so3
from so3_observer.simulation.robot import eased
from so3_observer.simulation.sensors import (
    CAMERA_FRAME,
    IMU,
    LINE_OF_SIGHT,
    ODOMETRY,
    REAR_FRAME,
    START_NS,
    TF,
    TF_STATIC,
    Event,
    Sensors,
)

MOVED = 3  # the marker
KIDNAP_TIME = 20.0  # s
_ODOMETRY_TOPICS = (ODOMETRY, TF)


def _twists(rig: Rig, how: Callable) -> None:
    """Replace the twist by `how(time, twist)`, in odometry that has no pose."""

    def spoilt(sample: object) -> object:
        twist = how((sample.stamp_ns - START_NS) / 1e9, np.array(sample.twist))
        return sample._replace(twist=(*twist.tolist(),), pose=None)

    rig.spoil(ODOMETRY, spoilt)


def _ride(rig: Rig, velocity: tuple, ramp: float, seconds_: float) -> None:
    """Move the parked robot from 6 s on, unknown to its wheels."""
    drive, wheels = rig.scene.drive, [e for e in rig.events if e.topic in _ODOMETRY_TOPICS]
    parked = drive.pose

    def pose(times: np.ndarray) -> tuple:
        times = np.asarray(times)
        way = eased(times - 6.0, ramp) - eased(times - (6.0 + seconds_), ramp)
        positions, quats = parked(times)
        return positions + way[..., None] * np.array(velocity), quats

    drive.pose = pose
    others = [event for event in Sensors(rig.scene) if event.topic not in _ODOMETRY_TOPICS]
    rig.events = sorted(others + wheels, key=seconds)


def marker_moved(rig: Rig, id_: int = MOVED) -> None:
    item, angle = rig.markers[id_], rig.random.uniform(0.0, 2.0 * np.pi)
    shift = rig.random.uniform(0.25, 1.0) * np.array((np.cos(angle), np.sin(angle), 0.0))
    rig.markers[id_] = item._replace(position=tuple(item.position + shift))


def first_marker_moved(rig: Rig) -> None:
    marker_moved(rig, 1)


def marker_turned(rig: Rig) -> None:
    turn = np.radians(rig.random.uniform(10.0, 25.0)) * batch.unit(rig.random.normal(size=3))
    item = rig.markers[MOVED]
    rig.markers[MOVED] = item._replace(quat_xyzw=so3.multiply(so3.exp(turn), item.quat_xyzw))


def marker_elsewhere(rig: Rig) -> None:
    item, turn = rig.markers[MOVED], so3.exp((0.0, 0.0, rig.random.uniform(1.0, 5.0)))
    position = so3.add(item.position, so3.rotate(turn, (4.0, 0.0, 0.0)))
    rig.markers[MOVED] = item._replace(
        position=position, quat_xyzw=so3.multiply(turn, item.quat_xyzw)
    )


def creep(rig: Rig) -> None:
    _ride(rig, (rig.random.uniform(0.01, 0.06), 0.0, 0.0), rig.random.uniform(1.0, 6.0), 15.0)


def lift(rig: Rig) -> None:
    _ride(rig, (0.0, 0.0, rig.random.uniform(0.3, 1.0)), 2.0, 6.0)


def conveyor_unseen(rig: Rig) -> None:
    _ride(rig, (0.0, rig.random.uniform(0.1, 0.4), 0.0), rig.random.uniform(1.0, 2.0), 8.0)
    rig.spoil(
        LINE_OF_SIGHT,
        lambda seen: seen._replace(vectors={}) if seen.stamp_ns > START_NS + 5e9 else seen,
    )


def wheel_scale(rig: Rig, scale: float = 0.0) -> None:
    scale = scale or rig.random.choice([0.5, 0.7, 1.4, 2.0, -1.0])
    _twists(rig, lambda _, twist: scale * twist)


def sideways_scale(rig: Rig) -> None:
    scale = rig.random.choice([-1.0, 0.5, 2.0])
    _twists(rig, lambda _, twist: twist * (1.0, scale, 1.0, 1.0, 1.0, 1.0))


def odometry_stamps(rig: Rig, shift: float = 0.0) -> None:
    shift = shift or rig.random.choice([-2.0, -0.5, 0.3, 0.5, 2.0, 1000.0])
    rig.spoil(ODOMETRY, lambda sample: shifted(sample, shift))


def coarse_stamps(rig: Rig) -> None:
    step = int(rig.random.choice([10**8, 10**9]))
    rig.spoil(ODOMETRY, lambda sample: sample._replace(stamp_ns=sample.stamp_ns // step * step))


def two_publishers(rig: Rig) -> None:
    drift = (so3.ZERO, so3.exp((0.0, 0.0, rig.random.uniform(0.02, 0.5))))
    second = [
        Event(arrival + 10**7, topic, shifted(data, 0.01)._replace(pose=pose))
        for arrival, topic, data in rig.events
        if topic == ODOMETRY and (pose := poses.compose(drift, data.pose))
    ]
    rig.events = sorted(rig.events + second[::2], key=seconds)


def slow_slip(rig: Rig, start: float = 0.0, share: float = 0.0) -> None:
    start, share = start or rig.random.uniform(10.0, 40.0), share or rig.random.uniform(0.1, 0.4)

    def slipping(time: float, twist: np.ndarray) -> np.ndarray:
        return twist * (1.0 + share * np.sin(np.pi * np.clip((time - start) / 4.0, 0.0, 1.0)) ** 2)

    _twists(rig, slipping)


def imu_turned(rig: Rig) -> None:
    turns = np.pi * np.array([(0, 0, 0.5), (0, 0, -0.5), (0, 0, 1), (1, 0, 0), (0, 0.5, 0)])
    R = batch.matrix(batch.exp(rig.random.choice(turns)))
    rig.spoil(
        IMU,
        lambda sample: sample._replace(
            gyro=(*R.dot(sample.gyro).tolist(),),
            acceleration=(*R.dot(sample.acceleration).tolist(),),
        ),
    )


def zeros_in_turns(rig: Rig) -> None:
    rates = [
        Event(e.arrival_ns, IMU, e.data._replace(acceleration=so3.ZERO))
        for e in rig.events
        if e.topic == IMU
    ]
    rig.spoil(IMU, lambda sample: shifted(sample, 0.002)._replace(gyro=so3.ZERO))
    rig.events = sorted(rates + rig.events, key=seconds)


def _turn_link(rig: Rig, child: str, turn: so3.Floats) -> None:
    def turned(link: object) -> object:
        return link._replace(quat_xyzw=so3.multiply(link.quat_xyzw, turn))

    rig.spoil(TF_STATIC, lambda links: [turned(i) if i.child == child else i for i in links])


def camera_link(rig: Rig) -> None:
    _turn_link(rig, CAMERA_FRAME, (0.5, -0.5, 0.5, 0.5))
    rig.spoil(
        TF_STATIC, lambda links: [links[0], links[1]._replace(child="camera_link"), *links[2:]]
    )
    rig.spoil(LINE_OF_SIGHT, lambda seen: seen._replace(frame="camera_link"))


def cameras_disagree(rig: Rig) -> None:
    turn = np.radians(rig.random.uniform(3.0, 6.0)) * batch.unit(rig.random.normal(size=3))
    _turn_link(rig, REAR_FRAME, so3.exp(turn))


def kidnap(rig: Rig) -> None:
    """In mid-drive it is put further along its lap, and neither the IMU nor the wheels notice."""
    leap = float(rig.random.integers(7, 25))
    later = [
        Event(arrival - round(leap * 1e9), topic, shifted(data, -leap))
        for arrival, topic, data in rig.events
        if arrival > START_NS + (KIDNAP_TIME + leap) * 1e9
    ]
    rig.events = [event for event in rig.events if seconds(event) <= KIDNAP_TIME] + later
    rig.scene_time = lambda times: times + leap * (times > KIDNAP_TIME)
    _twists(rig, lambda _, twist: twist)


def clock_set_back(rig: Rig, step: float = 0.0, time: float = 0.0) -> None:
    step, time = step or rig.random.choice([0.3, 0.6, 2.0]), time or rig.random.uniform(10.0, 40.0)
    rig.events = [
        event._replace(data=shifted(event.data, -step)) if seconds(event) > time else event
        for event in rig.events
    ]


class Fault(NamedTuple):
    causes: tuple[str, ...]  # any of which names it
    scene: Mapping = MappingProxyType({})
    covered: bool = False  # whether an honest sigma is all that can be asked, if it is not named


PARKED = {"pause": 100.0, "duration": 30.0, "robot": "differential"}
FAULTS = {
    marker_moved: Fault(("suspect_marker", "marker_or_slip")),
    first_marker_moved: Fault(("suspect_marker", "marker_or_slip"), {"duration": 80.0}),
    marker_turned: Fault(("suspect_marker", "marker_or_slip")),
    marker_elsewhere: Fault(("suspect_marker", "pose_contradicted")),
    creep: Fault((), PARKED),
    lift: Fault((), PARKED, covered=True),
    conveyor_unseen: Fault((), PARKED, covered=True),
    wheel_scale: Fault(("odometry_scale",)),
    sideways_scale: Fault(("odometry_scale",), {"robot": "holonomic"}),
    odometry_stamps: Fault(("odometry_lag", "odometry_clock")),
    coarse_stamps: Fault(("odometry_clock",)),
    two_publishers: Fault(("odometry_publishers",)),
    slow_slip: Fault(("marker_or_slip",), covered=True),
    imu_turned: Fault(("imu_mounting",)),
    zeros_in_turns: Fault(()),
    camera_link: Fault(("camera_frame",)),
    cameras_disagree: Fault(("cameras_disagree",), {"rear_camera": True, "markers": 8}),
    kidnap: Fault(("pose_contradicted",)),
    clock_set_back: Fault(("imu_time_jump",)),
}


@cache
def sound_miss(seed: int, **scene: object) -> float:
    run = draw_lap(seed, **scene).run()
    return run.percentile(run.misses)


def run_with(fault: Callable, seed: int) -> Run:
    rig = draw_lap(seed, **FAULTS[fault].scene)
    fault(rig)
    return rig.run()


def recovery_time(run: Run) -> float:
    """Return for how long markers were in view after the kidnap until it was within 0.5 m."""
    back = run.times[(run.times > KIDNAP_TIME + 0.1) & (run.misses < 0.5)].min(initial=np.inf)
    seen = run.sightings[(run.sightings > KIDNAP_TIME) & (run.sightings < back)]
    return float(np.diff(seen)[np.diff(seen) < 0.5].sum())


def outcome(fault: Callable, seed: int, run: Run) -> str:
    """Return "named", "coped", "missed", or what is wrongly blamed.

    Coping is an honest sigma, and an error within 10 cm or 1.5 times that without the fault.
    """
    causes, scene, covered = FAULTS[fault]
    if run.cause in causes:
        if fault in (marker_moved, marker_turned, clock_set_back) and not run.is_honest:
            return "missed"
        if fault is kidnap and recovery_time(run) > 2.0:
            return "missed"
        moved = [1 if fault is first_marker_moved else MOVED] * ("marker" in fault.__name__)
        is_blamed = run.cause == "suspect_marker" and run.suspects != moved
        return "a sound marker" if is_blamed else "named"
    if run.cause not in SHORTFALLS:
        return run.cause
    miss = run.percentile(run.misses)
    is_right = covered or miss < 0.1 or miss < 1.5 * sound_miss(seed, **scene)
    return "coped" if is_right and run.is_honest else "missed"
