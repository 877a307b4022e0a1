"""The inertial filter, and the handover between it and the paper's law. All data is simulated."""

import random

import numpy as np
import pytest
from simulated import Run, change, change_body, drop, map_file, recording, seconds

from so3_observer import InertialFilter, MarkerView
from so3_observer.fusion import recovery
from so3_observer.geometry import batch, so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, QUAT_IMU_CAMERA, TF
from so3_observer.storage.marker_map import format_marker_map

ROOM = {
    "room": True,
    "markers": 24,
    "mocap": False,
    "lever_arm": (0.1, 0.05, -0.05),
    "duration": 25.0,
}


def hidden(events, start, end):
    return change(events, LINE_OF_SIGHT, lambda seen: seen._replace(vectors={}), start, end)


@pytest.mark.parametrize(
    ("scene", "corners"),
    [
        ({"markers": 1, "marker_size": 0.5}, True),
        ({"markers": 2, "motion": 0.0}, True),
        ({"markers": 12}, False),
        (ROOM, True),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_its_own_pose_from_any_attitude(scene, corners, seed, tmp_path):
    sensors, events = recording(**scene | {"seed": seed, "mocap": False, "duration": 6.0})
    guess = batch.unit(np.random.default_rng(seed).normal(size=4))
    start = {"initial_attitude_xyzw": guess} if seed else {}
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path, corners), **start)
    assert run.worst(3) < 2.0 and run.worst_miss(3) < 0.1 and run.bias_error() < 0.01


@pytest.mark.parametrize(("size", "motion"), [(0.25, 0.0), (0.25, 0.2), (0.15, 0.5)])
@pytest.mark.parametrize("seed", [0, 3])
def test_a_small_marker_does_not_leave_its_mirror_pose(size, motion, seed, tmp_path):
    """In these runs the first picture alone favours the wrong side, 30 degrees off."""
    sensors, events = recording(
        markers=1, marker_size=size, motion=motion, seed=seed, mocap=False, duration=8.0
    )
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    sigmas = np.degrees(np.sqrt([sum(item.covariance[::4]) for item in run.estimates]))
    assert run.worst(5) < 2.0 and run.worst_miss(5) < 0.1
    assert np.mean(run.errors > 3.0 * sigmas + 2.0) < 0.15


def test_a_walk_round_a_room(tmp_path):
    sensors, events = recording(**ROOM)
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    assert run.score() < 0.35 and np.median(run.misses[1000:]) < 0.01 and run.problems == {}
    assert run.pipeline.status()["position"].startswith("from the markers")


@pytest.mark.parametrize("printed", [0.96, 1.04])
def test_markers_that_were_printed_at_another_size_cost_little(printed, tmp_path):
    sensors, events = recording(**ROOM)
    markers = sensors.scene.marker_map()
    markers = {id_: item._replace(size=item.size / printed) for id_, item in markers.items()}
    (tmp_path / "map.yaml").write_text(format_marker_map(markers))
    run = Run(sensors, events, marker_map=str(tmp_path / "map.yaml"))
    assert run.score() < 0.35 and np.median(run.misses[1000:]) < 0.01


def test_ignoring_the_mocap_is_the_same_as_having_none(tmp_path):
    sensors, events = recording(markers=6, duration=6.0)
    map_ = map_file(sensors, tmp_path)
    ignored = Run(sensors, events, marker_map=map_, position_source="markers")
    assert np.array_equal(ignored.quats, Run(sensors, drop(events, TF), marker_map=map_).quats)


def test_without_markers_the_position_is_withdrawn_and_then_found_again(tmp_path):
    sensors, events = recording(**ROOM | {"duration": 40.0})
    run = Run(sensors, hidden(events, 8, 34), marker_map=map_file(sensors, tmp_path))
    assert np.isnan(run.misses[(run.times > 30) & (run.times < 34)]).all()
    assert np.nanmax(run.misses) < 1.5 and run.worst_tilt(5) < 2.5
    assert run.estimates[200 * 33].covariance[8] > 10 * run.estimates[200 * 7].covariance[8]
    assert run.worst(37) < 0.5 and run.worst_miss(37) < 0.03


def test_it_recovers_from_being_carried_away(tmp_path):
    """Two seconds of the recording are cut out of time, so the rig is suddenly elsewhere."""
    sensors, events = recording(**ROOM)
    missed = change(
        events, IMU, lambda s: s._replace(gyro=(0.1, 0.3, -0.2 + 1e-9 * (s.stamp_ns % 977))), 8, 11
    )
    run = Run(sensors, hidden(missed, 8, 11), marker_map=map_file(sensors, tmp_path))
    assert run.worst(10, 11) > 40 and run.worst(16) < 1.0 and run.worst_miss(16) < 0.05


@pytest.mark.parametrize(("bias", "is_dropped"), [(0.2, False), (3.0, True)])
def test_a_bias_that_has_run_away_is_dropped(bias, is_dropped, tmp_path):
    sensors, events = recording(markers=4, mocap=False, imu_rate=100.0, duration=2.0)
    filter_ = Run(sensors, events, marker_map=map_file(sensors, tmp_path)).pipeline.observer.filter
    filter_.state.bias.value = (bias, 0.0, 0.0)
    assert recovery.review(filter_.state, filter_.lock) == is_dropped
    assert filter_.state.bias.value[0] == (0.0 if is_dropped else bias)


def test_it_recovers_from_a_gyro_that_is_in_degrees_for_a_while(tmp_path):
    sensors, events = recording(markers=4, mocap=False, imu_rate=100.0, camera_rate=15.0)

    def in_degrees(sample):
        return sample._replace(gyro=tuple(np.degrees(sample.gyro).tolist()))

    spoilt = change(events, IMU, in_degrees, 4.0, 7.0)
    run = Run(sensors, spoilt, marker_map=map_file(sensors, tmp_path))
    assert run.worst(12.0) < 3.0 and run.bias_error() < 0.02


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_it_stays_finite_while_the_accelerometer_is_on_other_axes(seed, tmp_path):
    sensors, events = recording(seed=seed, markers=8, mocap=False, motion=2.0, duration=60.0)

    def swapped(sample):
        return sample._replace(acceleration=tuple(np.roll(sample.acceleration, 1)))

    run = Run(
        sensors, change(events, IMU, swapped, 0.0, 35.0), marker_map=map_file(sensors, tmp_path)
    )
    assert np.abs(run.pipeline.observer.filter.state.covariance).max() < 1.0
    assert "accelerometer's axes" in str(run.problems) and run.worst(55.0) < 5.0


def test_the_markers_carry_on_when_the_mocap_drops_out(tmp_path):
    sensors, events = recording(**ROOM | {"mocap": True})
    run = Run(
        sensors, change(events, TF, lambda _: None, 10, 18), marker_map=map_file(sensors, tmp_path)
    )
    steps = np.abs(np.diff(run.errors))[run.times[1:] > 6]
    assert run.worst(6) < 0.5 and steps.max() < 0.3 and run.worst_miss(6) < 0.1
    assert run.pipeline.status()["position"] == "external"


@pytest.mark.parametrize(("rate", "noise"), [(10, 0.1), (1, 0.1), (5, 0.5)])
def test_poor_positions_do_no_harm(rate, noise, tmp_path):
    sensors, events = recording(**ROOM | {"mocap": True, "mocap_rate": rate})
    gauss, map_ = random.Random(2).gauss, map_file(sensors, tmp_path)
    noisy = change_body(
        events,
        "rig",
        lambda t: t._replace(translation=[x + gauss(0, noise) for x in t.translation]),
    )
    assert (
        Run(sensors, noisy, marker_map=map_).score()
        < 1.1 * Run(sensors, drop(events, TF), marker_map=map_).score()
    )


def test_it_says_what_it_lacks(tmp_path):
    sensors, events = recording(mocap=False, duration=3.0)
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path, corners=False))
    assert "three centres, or one marker's corners" in run.pipeline.observer_status.waiting_for()
    assert np.isnan(run.misses).all() and run.estimates[-1].covariance[8] > 1.0


@pytest.mark.parametrize("mocap", [True, False])
def test_gaps_in_the_imu_are_bridged_honestly(mocap, tmp_path):
    sensors, events = recording(markers=6, mocap=mocap, motion=2.0, duration=20.0)
    gappy = [e for e in events if e.topic != IMU or seconds(e) < 3 or seconds(e) % 0.7 < 0.3]
    run = Run(sensors, gappy, marker_map=map_file(sensors, tmp_path))
    sigmas = np.degrees([sum(item.covariance[::4]) ** 0.5 for item in run.estimates])
    assert run.score() < 1.0 and np.mean(run.errors > 3 * sigmas + 0.1) < 0.02
    assert set(run.problems) <= {"imu_gap", "outlier", "gravity_outlier"}


def test_the_python_api():
    sensors, events = recording(markers=4, mocap=False, duration=5.0)
    markers, inertial = sensors.scene.marker_map(), InertialFilter()
    for event in events:
        data = event.data
        if event.topic == IMU:
            inertial.update_imu(
                (data.stamp_ns - sensors.start_ns) / 1e9, data.gyro, data.acceleration
            )
        elif event.topic == LINE_OF_SIGHT:
            views = [
                MarkerView(
                    id_,
                    markers[id_].position,
                    so3.rotate(QUAT_IMU_CAMERA, ray),
                    markers[id_].corners(),
                    [so3.rotate(QUAT_IMU_CAMERA, corner) for corner in data.corners[id_]],
                )
                for id_, ray in data.vectors.items()
            ]
            inertial.update_markers((data.stamp_ns - sensors.start_ns) / 1e9, views)
    assert np.linalg.norm(inertial.position - sensors.scene.position(inertial.time)) < 0.03
    assert (
        0.0 < inertial.position_covariance.trace() < 0.03**2 and InertialFilter().position is None
    )
