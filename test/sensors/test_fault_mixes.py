"""Random mixes of faults: the output stays a finite unit quaternion, and recovers within 5 s."""

import random

import numpy as np
import pytest
from simulated import Run, change, change_body, recording, seconds, shifted

from so3_observer.geometry import so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, TF

NAN = (np.nan,) * 3
YEARS = 6 * 365 * 86400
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


@pytest.mark.parametrize("seed", range(40))
def test_a_random_mix_of_faults(seed):
    generator = random.Random(seed)
    mode = ("constant", "riccati")[seed % 2]
    sensors, events = recording(duration=16.0)
    spoilt, names = events, generator.sample(sorted(FAULTS), generator.randint(1, 5))
    for name in names:
        start = generator.uniform(0.0, CLEAN_FROM - 0.1)
        end = min(start + generator.choice((0.01, 0.3, 2.0, 5.0)), CLEAN_FROM)
        spoilt = FAULTS[name](spoilt, start, end)
    run = Run(sensors, spoilt, gain_mode=mode)  # This checks every output.
    assert run.worst(CLEAN_FROM + 5.0) < 0.3, names  # A clean run is held to the same bound.
