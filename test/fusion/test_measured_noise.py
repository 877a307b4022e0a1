"""What the inertial filter measures of a poor gyro, blurred pictures and a lossy IMU. Simulated."""

import numpy as np
import pytest
from simulated import Run, change, map_file, recording, seconds, taped_map

from so3_observer import InertialFilter, MarkerView
from so3_observer.fusion.aiding.gravity import pseudo_measurements
from so3_observer.geometry import so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, START_NS

ROOM = {"room": True, "markers": 24, "mocap": False, "duration": 40.0}
WALL = {"markers": 12, "mocap": False, "duration": 40.0, "motion": 2.0}
LONE = {"markers": 1, "marker_size": 0.5, "mocap": False, "duration": 30.0}
POOR = np.eye(3) + 0.05 * np.array([[1, 0.5, 0], [-0.5, -1, 0.5], [0.5, 0, 1]])


def excess(run):
    return float(run.pipeline.status()["gyro noise"].split()[0])


def poor_gyro(events):
    return change(events, IMU, lambda sample: sample._replace(gyro=tuple(POOR @ sample.gyro)))


def blurred(events, exposure):
    """Stretch each marker along its path in the picture, by what it moves in the exposure."""
    earlier = {}

    def stretch(seen):
        corners = {}
        for id_, rays in seen.corners.items():
            centre = np.array(seen.vectors[id_])
            path = (centre - earlier.get(id_, centre)) * 30.0 * exposure
            sides = np.sign((rays - centre) @ path)
            corners[id_] = [so3.unit(ray) for ray in (rays + 0.5 * np.outer(sides, path)).tolist()]
        earlier.clear()
        earlier.update(seen.vectors)
        return seen._replace(corners=corners)

    return change(events, LINE_OF_SIGHT, stretch)


def lossy(events, cycle):
    """Keep the IMU's samples for a tenth of a second in each cycle."""
    return [item for item in events if item.topic != IMU or seconds(item) % cycle < 0.1]


@pytest.mark.parametrize("scene", [ROOM, WALL])
@pytest.mark.long
def test_a_gyro_with_scale_errors_is_calibrated(scene, tmp_path):
    sensors, events = recording(**scene)
    given = {"marker_map": map_file(sensors, tmp_path), "camera_rotation_sigma": 1e-3}
    run, trusting = (
        Run(sensors, poor_gyro(events), self_calibrate=on, **given) for on in (True, False)
    )
    found = np.reshape(run.pipeline.observer.filter.state.gyro_scale.value, (3, 3))
    assert np.abs(found - (np.eye(3) - np.linalg.inv(POOR))).max() < 0.01
    assert excess(trusting) > 3.0 > 1.5 > excess(run) and run.score(20) < trusting.score(20)


@pytest.mark.parametrize("error", [0.0, 0.003, 0.02])
@pytest.mark.parametrize("markers", [3, 12])
def test_a_good_gyro_is_not_blamed_for_a_poor_map(markers, error, tmp_path):
    sensors, events = recording(**WALL | {"markers": markers, "noise": 0.2})
    assert excess(Run(sensors, events, marker_map=taped_map(sensors, tmp_path, error))) < 1.5


def test_blur_is_measured_as_noise(tmp_path):
    sensors, events = recording(**LONE)
    map_ = map_file(sensors, tmp_path)
    sharp, run = (Run(sensors, item, marker_map=map_) for item in (events, blurred(events, 0.02)))
    least, measured = (item.pipeline.observer.filter.gate.shape_variance for item in (sharp, run))
    assert measured > 2.0 * least and run.mean_nees()[0] < 6.0


def tilt_after_a_gap():
    """A resting rig is rolled by 5 degrees in a gap, about the ray to the one marker in view."""
    points = [(2.0, 0.0, 0.0), (2.0, 1.0, 0.0), (2.0, 0.0, 1.0), (3.0, -1.0, -1.0)]
    views = [MarkerView(id_, point, so3.unit(point)) for id_, point in enumerate(points)]
    inertial, rolled = InertialFilter(), so3.exp((np.radians(5.0), 0.0, 0.0))
    for step in range(1000):
        inertial.update_imu(step / 100, so3.ZERO, so3.UP_FORCE)
        inertial.update_markers(step / 100, views)
    for step in range(1060, 1085):
        inertial.update_imu(step / 100, so3.ZERO, so3.rotate(so3.inverse(rolled), so3.UP_FORCE))
        inertial.update_markers(step / 100, views[:1])
    return np.degrees(so3.distance(inertial.quat_xyzw, rolled))


def test_the_accelerometer_gives_the_tilt_soon_after_a_gap(monkeypatch):
    error = tilt_after_a_gap()
    monkeypatch.setattr(pseudo_measurements, "MIN_ACCELERATION", 1e5)
    assert error < 0.6 * tilt_after_a_gap()


@pytest.mark.parametrize("scene", [LONE, LONE | {"motion": 2.0}, ROOM])
@pytest.mark.long
def test_the_belief_in_modest_acceleration_does_no_harm(scene, tmp_path, monkeypatch):
    sensors, events = recording(**scene)
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    monkeypatch.setattr(pseudo_measurements, "MIN_ACCELERATION", 1e5)
    assert run.score() < Run(sensors, events, marker_map=map_file(sensors, tmp_path)).score() + 0.07


def test_lost_samples_are_not_taken_for_a_wrong_gyro_scale(tmp_path):
    sensors, events = recording(**WALL | {"noise": 0.2})
    run = Run(sensors, lossy(events, 0.4), marker_map=map_file(sensors, tmp_path))
    assert set(run.problems) == {"imu_gap"}


def test_nor_for_a_late_camera_or_a_rolling_shutter_in_fast_flight(tmp_path):
    sensors, events = recording(**ROOM | {"motion": 3.0, "duration": 20.0})
    run = Run(sensors, lossy(events, 0.4), marker_map=map_file(sensors, tmp_path))
    camera = run.pipeline.observer.filter.markers.cameras["camera_optical"].calibration
    assert abs(camera.readout.value[0]) < 0.002 and abs(camera.time_offset.value[0]) < 0.005
    assert run.score() < 1.0 and "calibration_differs" not in run.problems


@pytest.mark.parametrize("seed", range(3))
def test_nor_are_a_slow_imus_corrections_taken_for_a_late_camera(seed, tmp_path):
    slow = {"imu_rate": 15.0, "camera_rate": 30.0, "duration": 15.0, "seed": seed}
    sensors, events = recording(markers=12, mocap=False, **slow)
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    camera = run.pipeline.observer.filter.markers.cameras["camera_optical"].calibration
    assert abs(camera.time_offset.value[0]) < 0.015


def test_a_bias_that_drifts_is_followed(tmp_path):
    slow = {"imu_rate": 30.0, "camera_rate": 4.0, "gyro_bias": (0.01, -0.02, 0.01)}
    sensors, events = recording(robot="differential", markers=6, duration=100.0, **slow)

    def warming(sample):  # by 0.1 degrees a second in each minute
        drift = 3e-5 * ((sample.stamp_ns - START_NS) / 1e9 - 30.0)
        return sample._replace(gyro=tuple(rate + drift for rate in sample.gyro))

    given = {"marker_map": map_file(sensors, tmp_path), "odometry_topic": "odom"}
    run = Run(sensors, change(events, IMU, warming, 30.0), **given)
    assert run.worst(30.0) < 1.5 and run.mean_nees(30.0)[0] < 6.0 and not run.problems
