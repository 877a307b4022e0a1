"""What holds the heading: corners, a second camera, the magnetometer, or honestly nothing."""

import numpy as np
import pytest
from simulated import Run, change, drop, map_file, recording, seconds

from so3_observer.geometry import so3
from so3_observer.messages.records import Directions, ImuSample, Transform
from so3_observer.simulation.sensors import (
    FIELD,
    IMU,
    LINE_OF_SIGHT,
    MAGNETOMETER,
    START_NS,
    TF,
    TF_STATIC,
    Event,
)
from so3_observer.storage.marker_map import Marker, format_marker_map

SMALL_BIAS = (0.004, -0.006, 0.005)
DECLINATION = float(np.arctan2(FIELD[0], FIELD[1]))


@pytest.mark.parametrize("corners", [True, False])
def test_one_marker_overhead_gives_a_heading_only_by_its_corners(corners, tmp_path):
    sensors, events = recording(motion=0.0, markers=0, gyro_bias=SMALL_BIAS, duration=8.0)
    marker = Marker((0.01, 0.0, 3.2), so3.multiply(so3.exp((0, 0, 1.0)), (1.0, 0.0, 0.0, 0.0)), 0.3)
    (tmp_path / "map.yaml").write_text(
        format_marker_map({5: marker if corners else Marker(marker.position)})
    )
    noise = np.random.default_rng(1).normal

    def overhead(seen):
        rays = [
            so3.unit((np.subtract(p, (0, 0, 1.2)) + noise(0, 1e-3, 3)).tolist())
            for p in (marker.position, *marker.corners())
        ]
        return Directions(seen.stamp_ns, seen.frame, {5: rays[0]}, "", {5: rays[1:]})

    run = Run(
        sensors,
        change(events, LINE_OF_SIGHT, overhead),
        marker_map=str(tmp_path / "map.yaml"),
        camera_rotation_xyzw=so3.IDENTITY,
    )
    heading_sigma = np.degrees(run.estimates[-1].covariance[8] ** 0.5)
    assert (heading_sigma < 1.0 and run.worst() < 1.0) if corners else heading_sigma > 30.0
    assert run.pipeline.observer.images.suspects() == []


def ground_robot(rate, speed, bias=so3.ZERO, duration=60):
    """A level robot that turns at rate(t) and drives at speed(t)."""
    noise = np.random.default_rng(3).normal(size=(duration * 100, 2, 3))
    for index, (gyro_noise, force_noise) in enumerate(noise):
        t, stamp_ns = index / 100, START_NS + index * 10**7
        force = ((speed(t + 0.005) - speed(t - 0.005)) * 100, speed(t) * rate(t), so3.GRAVITY)
        gyro = np.add((0, 0, rate(t)), bias) + 0.003 * gyro_noise
        yield Event(
            stamp_ns,
            IMU,
            ImuSample(stamp_ns, "imu", gyro.tolist(), (force + 0.03 * force_noise).tolist()),
        )


@pytest.mark.parametrize("source", ["auto", "external"])
@pytest.mark.parametrize(
    "turn", [lambda t: 0.6 * np.sin(0.7 * t), lambda t: 0.4, lambda t: np.sign(np.sin(t))]
)
def test_driving_and_parking_invents_no_bias(turn, source):
    events = ground_robot(
        lambda t: turn(t) * (t < 20), lambda t: np.sin(np.pi * t / 20) ** 2 * (0 < t < 20)
    )
    run = Run(recording()[0], events, position_source=source)
    assert np.abs([item.bias[2] for item in run.estimates]).max() < 0.005


def test_rest_shows_the_bias_about_the_vertical():
    run = Run(recording()[0], ground_robot(lambda _: 0.0, lambda _: 0.0, (0.01, -0.02, 0.015), 10))
    assert run.bias_error((0.01, -0.02, 0.015)) < 0.001


@pytest.mark.parametrize("mocap", [True, False])
def test_two_cameras_that_look_opposite_ways_hold_a_full_turn(mocap, tmp_path):
    """Only two neighbouring walls have markers, so one camera alone is blind for half the turn."""
    sensors, events = recording(room=True, markers=24, rear_camera=True, mocap=mocap, duration=20.0)
    events = list(
        change(
            events,
            LINE_OF_SIGHT,
            lambda d: d._replace(vectors={i: v for i, v in d.vectors.items() if i <= 12}),
        )
    )
    both = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    assert both.worst() < 0.6 and set(both.problems) <= {"gravity_outlier"}
    assert {"source: camera camera_optical", "source: camera rear_optical"} <= set(
        both.pipeline.status()
    )
    stopped = change(events, LINE_OF_SIGHT, lambda d: None if d.frame == "rear_optical" else d, 13)
    run = Run(sensors, stopped, marker_map=map_file(sensors, tmp_path))
    assert run.worst(17) < 0.6 and "rear_optical" in run.problems["camera_silent"]


def magnetic(how=lambda vector: vector, start=-1.0, end=np.inf, **parameters):
    sensors, events = recording(magnetometer=True, gyro_bias=SMALL_BIAS, duration=30.0)
    events = change(
        drop(events, TF, TF_STATIC, LINE_OF_SIGHT),
        MAGNETOMETER,
        lambda s: s._replace(vector=how(s.vector)),
        start,
        end,
    )
    return Run(
        sensors, events, use_magnetometer=True, **{"magnetic_declination": DECLINATION} | parameters
    )


def test_the_magnetometer_gives_east_north_up_in_any_unit():
    tesla = magnetic()
    assert (
        tesla.worst(15) < 2.0
        and tesla.pipeline.status()["heading"] == "observed by the magnetometer"
    )
    assert np.allclose(magnetic(lambda v: so3.scaled(v, 1e6)).quats, tesla.quats, atol=1e-6)
    assert magnetic(magnetic_declination=0.0).errors[-1] == pytest.approx(
        np.degrees(DECLINATION), abs=2.0
    )


def test_a_magnet_is_left_out_and_never_tilts():
    run = magnetic(lambda v: so3.add(v, (4e-5, -3e-5, 0.0)), 15, 22)
    record = run.pipeline.observer.filter.sources["magnetometer"]
    assert record.rejected > 50 and record.outcome == "used"
    assert run.worst(15) < 2.5 and run.worst_tilt(15) < magnetic().worst_tilt(15) + 0.2


def test_the_field_that_markers_have_shown_holds_the_heading_for_a_minute():
    sensors, events = recording(magnetometer=True, duration=80.0, imu_rate=100.0, mocap_rate=25.0)
    drifting = change(events, IMU, lambda s: s._replace(gyro=so3.add(s.gyro, (0, 0, 0.0015))), 20)
    blind = [e for e in drifting if e.topic != LINE_OF_SIGHT or seconds(e) < 20]
    assert Run(sensors, blind, use_magnetometer=True).worst() < 2.0
    assert Run(sensors, drop(blind, MAGNETOMETER)).worst() > 2.5


def test_the_magnetometers_own_frame_comes_from_tf():
    sensors, events = recording(magnetometer=True, gyro_bias=SMALL_BIAS, duration=20.0)
    mount = so3.exp((2.0, 0.0, 1.0))
    events = change(
        drop(events, TF, LINE_OF_SIGHT),
        MAGNETOMETER,
        lambda s: s._replace(frame="mag", vector=so3.rotate(so3.inverse(mount), s.vector)),
    )
    events, settings = list(events), {"use_magnetometer": True, "magnetic_declination": DECLINATION}
    assert "'mag'" in Run(sensors, events, **settings).problems["magnetometer_frame"]
    linked = change(
        events, TF_STATIC, lambda links: [Transform(0, "imu_link", "mag", so3.ZERO, mount)]
    )
    assert Run(sensors, linked, **settings).worst(15) < 2.0
