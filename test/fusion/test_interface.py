"""The filters' Python interface on awkward input, and the layout's promises."""

import copy
import pickle
import re
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from simulated import Run, map_file, recording, seconds

import so3_observer.fusion
from so3_observer import AttitudeFilter, InertialFilter, MarkerView, Observer, Sighting
from so3_observer.fusion.tuning import MAX_SAMPLES
from so3_observer.geometry import so3
from so3_observer.simulation.sensors import ODOMETRY, feed
from so3_observer.stages.pipeline import Pipeline

POINTS = [(2.0, -1.0, 0.0), (2.0, 1.0, 0.0), (2.0, 0.0, 1.0), (3.0, 0.0, -1.0)]
VIEWS = [MarkerView(id_, point, so3.unit(point)) for id_, point in enumerate(POINTS)]


def at_rest(inertial, steps, **camera):
    for step in steps:
        inertial.update_imu(step / 100, so3.ZERO, so3.UP_FORCE)
        inertial.update_odometry(step / 100, so3.ZERO, so3.ZERO)
        inertial.update_magnetometer(step / 100, (0.0, 0.2, -0.4))
        inertial.update_markers(step / 100, VIEWS, **camera)
    return inertial


def test_the_filter_names_no_sensor():
    sensors = (
        "gyro|(?<![a-z])imu|acceleromet|gravity|camera|marker|image|wheel|odometr|magnet|mocap"
    )
    paths = list((Path(so3_observer.fusion.__file__).parent / "filter").glob("*.py"))
    assert len(paths) > 4
    assert [path.name for path in paths if re.search(sensors, path.read_text(), re.I)] == []


def test_with_a_mocap_the_stages_run_the_papers_observer():
    sensors, events = recording(duration=8.0)
    with patch.object(Observer, "correct", autospec=True, side_effect=Observer.correct) as correct:
        assert Run(sensors, events).worst(5.0) < 0.5 and correct.call_count > 100
    with patch.object(Observer, "correct"):
        assert Run(sensors, events, fast_start=False).worst(5.0) > 10.0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_goes_on_as_the_original_does(clone):
    original = at_rest(InertialFilter(), range(150))
    twin = at_rest(clone(original), range(150, 200))
    assert original.time == 1.49 and twin.position == at_rest(original, range(150, 200)).position


@pytest.mark.parametrize("order", [1, -1])
def test_the_cameras_rotation_may_come_and_go(order):
    inertial, quats = InertialFilter(), [(-0.5, 0.5, -0.5, 0.5), None][::order]
    at_rest(inertial, range(50), quat_imu_camera=quats[0])
    at_rest(inertial, range(50, 100), quat_imu_camera=quats[1])
    assert so3.norm(inertial.position) < 0.01


def test_repeated_magnetometer_stamps():
    attitude = AttitudeFilter()
    for step in range(300):
        attitude.update_gravity(step / 100, so3.DOWN)
        attitude.update_gyro(step / 100, so3.ZERO)
        attitude.update_magnetometer(step // 100, (0.0, 0.2, -0.4))
    assert attitude.heading_known and np.isfinite(attitude.covariance).all()


def test_a_direction_of_no_length_is_left_out():
    attitude = AttitudeFilter()
    sound = Sighting(1, (0.0, 1.0, 0.0), (0.0, 1.0, 0.0))
    empty = [Sighting(2, so3.ZERO, (1.0, 0.0, 0.0)), Sighting(3, (1.0, 0.0, 0.0), so3.ZERO)]
    for step in range(100):
        attitude.update_gravity(step / 100, so3.DOWN)
        attitude.update_gyro(step / 100, so3.ZERO)
        used = attitude.update_sightings(step / 100, [*empty, sound][: 2 + (step > 30)])
    assert used == [sound] and so3.distance(attitude.quat_xyzw, so3.IDENTITY) < 1e-3


def test_a_reset_owes_nothing_to_earlier_warnings_and_raises_none(tmp_path):
    sensors, events = recording(robot="differential", markers=4, duration=8.0)
    pipeline = Pipeline({"marker_map": map_file(sensors, tmp_path), "odometry_topic": "odom"})
    pipeline.observer.health.warn("marker_axes", "of an earlier map")
    reset = next(event for event in events if event.topic == ODOMETRY and seconds(event) > 2.0)
    for event in events:
        if event is reset:
            pipeline.observer.reset()
        feed(pipeline, event)
    assert set(pipeline.problems()) == {"marker_axes"} and pipeline.observer.filter.motion()


def test_an_id_that_is_twice_in_an_image_has_one_block():
    inertial = InertialFilter()
    for step in range(100):
        inertial.update_imu(step / 100, so3.ZERO, so3.UP_FORCE)
        inertial.update_markers(step / 100, [*VIEWS, VIEWS[0]])
    names = [block.name for block in inertial.state.blocks]
    assert names.count("marker 0") == 1 and so3.norm(inertial.position) < 0.01


def test_stamps_far_ahead_do_not_shut_other_sources_out():
    inertial = InertialFilter()
    for step in range(MAX_SAMPLES + 1):
        inertial.update_position(1e6 + step, so3.ZERO, (1.0, 1.0, 1.0))
    assert at_rest(inertial, range(150)).sources["odometry"].last_used > 1.0
