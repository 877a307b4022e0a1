"""Each fault of an IMU gives the clean result, or a message with the cause and the cure."""

import numpy as np
import pytest
from rigs import shifted
from simulated import Run, change, clean, recording, seconds

from so3_observer.geometry import batch, so3
from so3_observer.messages.records import ImuSample
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, START_NS, TF, TF_STATIC, Event

SENSORS, EVENTS = recording()
SIX_YEARS = 6 * 365 * 86400
NAN, INFINITE = (np.nan, 0.0, 0.0), (0.0, np.inf, 0.0)


def spoil(how, start=-1.0, end=np.inf, **parameters):
    return Run(SENSORS, change(EVENTS, IMU, how, start, end), **parameters)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"gyro": NAN}, "imu_not_finite"),
        ({"gyro": INFINITE}, "imu_not_finite"),
        ({"gyro": (1e300, 0, 0)}, "imu_not_finite"),
        ({"acceleration": NAN}, "acceleration_invalid"),
        ({"acceleration": INFINITE}, "acceleration_invalid"),
        ({"gyro": so3.ZERO, "acceleration": so3.ZERO}, "imu_all_zero"),
        ({"stamp_ns": 0}, "imu_time_jump"),
        ({"stamp_ns": START_NS + 5_900_000_000}, "imu_out_of_order"),
        ({"stamp_ns": START_NS + SIX_YEARS * 10**9}, "imu_time_jump"),
        ({"stamp_ns": START_NS - SIX_YEARS * 10**9}, "imu_time_jump"),
        *[
            ({"stamp_ns": START_NS + (60 + lead) * 10**8}, "imu_out_of_order")
            for lead in (1, 20, 45)
        ],
    ],
)
def test_one_bad_sample_is_dropped_and_counted(fields, cause):
    run = spoil(lambda sample: sample._replace(**fields), 6.0, 6.005)
    assert run.pipeline.problems()[cause].count == 1
    assert run.worst() < clean().worst() + 0.02


@pytest.mark.parametrize("stamp_ns", [0, START_NS])
def test_stamps_that_do_not_advance(stamp_ns):
    def stuck(sample):
        return sample._replace(stamp_ns=stamp_ns)

    assert "imu_stamps:=arrival" in spoil(stuck).problems["imu_stamps_stuck"]
    assert spoil(stuck, imu_stamps="arrival").worst() < 0.35


def test_five_samples_on_one_stamp():
    run = spoil(lambda sample: sample._replace(stamp_ns=sample.stamp_ns // 25_000_000 * 25_000_000))
    assert [item.stamp_ns for item in run.estimates[10:]] == [
        item.stamp_ns for item in clean().estimates[10:]
    ]
    assert (
        run.worst() < clean().worst() + 0.02
        and "imu_time_offset" in run.problems["imu_shared_stamp"]
    )


@pytest.mark.parametrize("jump", [SIX_YEARS, -SIX_YEARS, -3])
def test_every_clock_jumps(jump):
    events = [e._replace(data=shifted(e.data, jump)) if seconds(e) > 6 else e for e in EVENTS]
    run = Run(SENSORS, events)
    assert run.worst(7.5) < 0.3 and run.worst() < 2.0 and "imu_time_jump" in run.problems


def test_the_imus_clock_alone_jumps():
    run = spoil(lambda sample: shifted(sample, SIX_YEARS), 6.0)
    assert "behind the IMU's" in run.problems["camera_clock"] and run.worst_tilt() < 3.0


def test_a_two_second_gap():
    run = spoil(lambda _: None, 6.0, 8.0)
    assert "2.00 s" in run.problems["imu_gap"].replace("2.01", "2.00") and run.worst(8.5) < 0.4


def test_the_limit_of_40_g_is_on_the_length():
    run = spoil(lambda sample: sample._replace(acceleration=(200.0, 200.0, 200.0)), 6.0, 6.005)
    assert "acceleration_invalid" not in run.problems


def test_acceleration_in_g():
    def in_g(sample):
        return sample._replace(acceleration=so3.scaled(sample.acceleration, 1 / so3.GRAVITY))

    assert "unit looks like g" in spoil(in_g).problems["acceleration_unit"]
    assert np.allclose(spoil(in_g, acceleration_unit="g").quats, clean().quats, atol=1e-8)


def test_rates_in_degrees():
    def in_degrees(sample):
        return sample._replace(gyro=np.degrees(sample.gyro).tolist())

    assert "unit looks like degrees" in spoil(in_degrees).problems["gyro_unit"]
    assert np.allclose(spoil(in_degrees, gyro_unit="deg/s").quats, clean().quats, atol=1e-8)


def test_gravity_already_removed():
    def removed(sample):
        up = so3.rotate(so3.inverse(SENSORS.truth(sample.stamp_ns)), (0, 0, so3.GRAVITY))
        return sample._replace(acceleration=so3.subtract(sample.acceleration, up))

    assert any("use_gravity:=false" in text for text in spoil(removed).problems.values())
    run = spoil(removed, use_gravity=False)
    assert run.worst() < 0.4 and run.problems == {}


@pytest.mark.parametrize("quat_old_new", [(1.0, 0.0, 0.0, 0.0), (0.5**0.5, 0.5**0.5, 0.0, 0.0)])
def test_mounted_upside_down_or_ned(quat_old_new):
    back = so3.inverse(quat_old_new)
    events = change(
        EVENTS,
        IMU,
        lambda s: s._replace(
            gyro=so3.rotate(back, s.gyro), acceleration=so3.rotate(back, s.acceleration)
        ),
    )
    events = change(
        events,
        TF_STATIC,
        lambda links: [
            links[0]._replace(quat_xyzw=quat_old_new),
            links[1]._replace(quat_xyzw=so3.multiply(back, links[1].quat_xyzw)),
        ],
    )
    run = Run(SENSORS, events)
    assert so3.distance(so3.multiply(run.quats[-1], back), clean().quats[-1]) < 1e-4
    assert run.problems == {}


def test_an_accelerometer_with_the_opposite_sign():
    def negated(sample):
        return sample._replace(acceleration=so3.scaled(sample.acceleration, -1.0))

    assert "invert_acceleration" in spoil(negated).problems["directions_disagree"]
    assert np.array_equal(spoil(negated, invert_acceleration=True).quats, clean().quats)


@pytest.mark.parametrize("parameters", [{}, {"gyro_range": 2.2}])
def test_a_saturated_gyro(parameters):
    sensors, events = recording(motion=6.0, gyro_bias=(0, 0, 0), markers=24)
    clipped = change(
        events, IMU, lambda s: s._replace(gyro=(*np.clip(s.gyro, -2.2, 2.2).tolist(),)), 0, 9
    )
    run = Run(sensors, clipped, **(parameters or {}))
    assert "saturated" in run.problems["gyro_saturated"]
    assert run.worst(13) < (15.0 if parameters else 1.0)


def imu_only(duration, rate, force):
    """An IMU that is level, with `rate` about z and `force(t)` along x."""
    noise = np.random.default_rng(7).normal(size=(duration * 100, 2, 3))
    for index, (gyro_noise, force_noise) in enumerate(noise):
        gyro = (0.0, 0.0, rate) + 0.003 * gyro_noise
        acceleration = (force(index / 100), 0.0, so3.GRAVITY) + 0.03 * force_noise
        stamp_ns = START_NS + index * 10**7
        yield Event(stamp_ns, IMU, ImuSample(stamp_ns, "imu", gyro.tolist(), acceleration.tolist()))


def test_a_steady_turn_is_no_bias():
    run = Run(SENSORS, imu_only(60, 0.05, lambda _: 0.0))
    assert abs(run.estimates[-1].bias[2]) < 0.002
    assert so3.log(run.quats[-1])[2] == pytest.approx(3.0, abs=0.1)


def test_a_sideways_push_for_half_a_minute_is_no_tilt():
    run = Run(SENSORS, imu_only(60, 0.0, lambda time: 3.0 * (20 <= time < 50)))
    tilts = np.degrees(np.arccos(batch.rotate(run.quats, (0, 0, 1))[:, 2]))
    assert tilts[500:].max() < 2.0 and "sideways acceleration" in run.problems["acceleration"]


def test_a_sideways_push_that_the_positions_show():
    sensors, events = recording(motion=0.0, duration=40.0)
    events = change(
        change(events, LINE_OF_SIGHT, lambda _: None, 10.0),
        IMU,
        lambda s: s._replace(acceleration=so3.add(s.acceleration, (3, 0, 0))),
        10.0,
    )

    def pushed(transforms):
        rig = transforms[0]
        elapsed = max((rig.stamp_ns - START_NS) / 1e9 - 10.0, 0.0)
        return [
            rig._replace(translation=so3.add(rig.translation, (1.5 * elapsed**2, 0, 0))),
            *transforms[1:],
        ]

    run = Run(sensors, change(events, TF, pushed))
    assert run.worst_tilt(8) < 0.7


def test_covariance_minus_one():
    run = spoil(lambda sample: sample._replace(gyro_disowned=True, acceleration_disowned=True))
    assert np.array_equal(run.quats, clean().quats)
    run = spoil(lambda sample: sample._replace(gyro=so3.ZERO, gyro_disowned=True))
    assert not run.estimates and "left out" in run.problems["angular_velocity_covariance"]


def test_an_empty_frame_id():
    run = spoil(lambda sample: sample._replace(frame=""))
    assert (
        np.array_equal(run.quats, clean().quats) and "imu_frame" in run.problems["imu_frame_empty"]
    )


def test_each_input_has_a_time_offset():
    events = change(EVENTS, IMU, lambda sample: shifted(sample, -7.0))
    events = change(events, LINE_OF_SIGHT, lambda seen: shifted(seen, 12.0))
    events = change(events, TF, lambda transforms: shifted(transforms, 100.0))
    run = Run(SENSORS, events, imu_time_offset=7, camera_time_offset=-12, mocap_time_offset=-100)
    assert np.array_equal(run.quats, clean().quats) and run.problems == {}
