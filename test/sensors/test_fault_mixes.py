"""Random mixes of faults: the output stays a finite unit quaternion, and recovers within 5 s."""

import random

import numpy as np
import pytest
from rigs import shifted
from simulated import Run, change, change_body, map_file, recording, seconds

from so3_observer.geometry import so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, TF

NAN = (np.nan,) * 3
YEARS = 6 * 365 * 86400
FIRST = next(event.data for event in recording()[1] if event.topic == LINE_OF_SIGHT)
CLEAN_FROM = 9.0


def imu(**changes):
    return lambda events, *span: change(
        events, IMU, lambda s: s._replace(**{k: f(s) for k, f in changes.items()}), *span
    )


def topic(name, how):
    return lambda events, *span: change(events, name, how, *span)


def body(child, **changes):
    return lambda events, *span: change_body(
        events, child, lambda t: t._replace(**{k: f(t) for k, f in changes.items()}), *span
    )


def all_clocks(shift):
    return lambda events, start, _: (
        e._replace(data=shifted(e.data, shift)) if seconds(e) > start else e for e in events
    )


FAULTS = {
    "nan gyro": imu(gyro=lambda _: NAN),
    "infinite accelerometer": imu(acceleration=lambda _: (np.inf, 0, 0)),
    "zeros": imu(gyro=lambda _: so3.ZERO, acceleration=lambda _: so3.ZERO),
    "zero stamps": imu(stamp_ns=lambda _: 0),
    "shared stamps": imu(stamp_ns=lambda s: s.stamp_ns // 25_000_000 * 25_000_000),
    "stamps out of order": imu(
        stamp_ns=lambda s: s.stamp_ns - 10**8 * (s.stamp_ns % 35_000_000 == 0)
    ),
    "degrees": imu(gyro=lambda s: so3.scaled(s.gyro, 57.3)),
    "g": imu(acceleration=lambda s: so3.scaled(s.acceleration, 0.102)),
    "clipped gyro": imu(gyro=lambda s: (*(min(max(x, -0.1), 0.1) for x in s.gyro),)),
    "push": imu(acceleration=lambda s: so3.add(s.acceleration, (3, 0, 0))),
    "stuck gyro": imu(gyro=lambda _: (0.2, 0.1, -0.3)),
    "stuck accelerometer": imu(acceleration=lambda _: (1.0, 0.5, 9.7)),
    "flipped bits": imu(gyro=lambda s: so3.add(s.gyro, (34.9 * (s.stamp_ns % 10**8 == 0), 0, 0))),
    "double gyro": imu(gyro=lambda s: so3.scaled(s.gyro, 2.0)),
    "swapped gyro axes": imu(gyro=lambda s: (s.gyro[1], s.gyro[0], s.gyro[2])),
    "bursts": imu(
        stamp_ns=lambda s: s.stamp_ns // 80_000_000 * 80_000_000 + s.stamp_ns % 80_000_000 // 250
    ),
    "frozen camera": topic(
        LINE_OF_SIGHT, lambda d: d._replace(vectors=FIRST.vectors, corners=FIRST.corners)
    ),
    "drifting camera clock": topic(LINE_OF_SIGHT, lambda d: shifted(d, d.stamp_ns % 10**10 / 1e11)),
    "no frame": imu(frame=lambda _: ""),
    "imu gap": topic(IMU, lambda _: None),
    "imu years ahead": topic(IMU, lambda s: shifted(s, YEARS)),
    "imu years behind": topic(IMU, lambda s: shifted(s, -YEARS)),
    "all clocks ahead": all_clocks(YEARS),
    "all clocks back": all_clocks(-20),
    "no images": topic(LINE_OF_SIGHT, lambda _: None),
    "camera clock": topic(LINE_OF_SIGHT, lambda d: shifted(d, 12)),
    "wrong ids": topic(
        LINE_OF_SIGHT, lambda d: d._replace(vectors={3 - i: v for i, v in d.vectors.items()})
    ),
    "unknown ids": topic(
        LINE_OF_SIGHT, lambda d: d._replace(vectors={9 + i: v for i, v in d.vectors.items()})
    ),
    "no mocap": topic(TF, lambda _: None),
    "mocap clock": topic(TF, lambda ts: shifted(ts, 12)),
    "second parent": topic(TF, lambda ts: [*ts, ts[0]._replace(parent="odom")]),
    "rig zeros": body("rig", translation=lambda _: so3.ZERO, quat_xyzw=lambda _: (0, 0, 0, 0)),
    "rig nan": body("rig", translation=lambda _: NAN),
    "rig jump": body("rig", translation=lambda t: so3.add(t.translation, (0.2, 0.8, 0))),
    "rig millimetres": body("rig", translation=lambda t: so3.scaled(t.translation, 1000)),
    "marker moved": body("marker_1", translation=lambda t: so3.add(t.translation, (0, 0, 0.5))),
}


def spoilt(events, seed):
    generator = random.Random(seed)
    names = generator.sample(sorted(FAULTS), generator.randint(1, 5))
    for name in names:
        start = generator.uniform(0.0, CLEAN_FROM - 0.1)
        end = min(start + generator.choice((0.01, 0.3, 2.0, 5.0)), CLEAN_FROM)
        events = FAULTS[name](events, start, end)
    return events, names


@pytest.mark.parametrize("seed", range(40))
def test_a_random_mix_of_faults(seed):
    sensors, events = recording(duration=16.0)
    events, names = spoilt(events, seed)
    run = Run(
        sensors, events, gain_mode=("constant", "riccati")[seed % 2]
    )  # It checks every output.
    assert run.worst(CLEAN_FROM + 5.0) < 0.3, names  # A clean run is held to the same bound.


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 130))
def test_a_random_mix_of_faults_without_a_mocap(seed, tmp_path):
    """The bounds are those of a start from nothing."""
    sensors, events = recording(duration=16.0, markers=4, mocap=False)
    events, names = spoilt(events, seed)
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    assert run.worst(CLEAN_FROM + 5.0) < 2.0 and run.worst_miss(CLEAN_FROM + 5.0) < 0.1, names
