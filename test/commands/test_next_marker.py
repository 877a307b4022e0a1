"""The advice on where to put another marker."""

import numpy as np
import pytest
from simulated import Run, map_file, recording

from so3_observer.geometry import batch
from so3_observer.reports.timeline import Timeline
from so3_observer.simulation.scene import QUAT_FACING, Scene, SceneSettings
from so3_observer.simulation.sensors import Sensors, feed
from so3_observer.stages.pipeline import Pipeline

DRIVE = {"robot": "skid_steer", "markers": 6, "duration": 72.0, "render": False}
DRIVE |= {"imu_rate": 40.0, "camera_rate": 5.0, "gyro_bias": (0.01, -0.02, 0.01)}


def drive(seed, view=None):
    """Markers stand on half of the lap, and one more may stand before a pose of the camera."""
    scene = Scene(SceneSettings(**DRIVE, seed=seed))
    scene.centres[3:, 2] = 100.0  # out of sight
    if view:
        (x, y, _), heading = view
        scene.centres[3] = (x + 2.0 * np.cos(heading), y + 2.0 * np.sin(heading), 0.9)
        turn = batch.exp(np.array((0.0, 0.0, heading + 0.4)))
        scene.marker_quats[3] = batch.multiply(turn, QUAT_FACING)
    return Sensors(scene)


def route_of(events, **parameters):
    pipeline = Pipeline(parameters)
    timeline = Timeline(pipeline.observer)
    list(timeline.following(filter(None, (feed(pipeline, event) for event in events))))
    return timeline.route


@pytest.mark.long
def test_a_marker_at_the_advised_place_gains_more_than_one_at_random(tmp_path):
    def given(sensors):
        return {"marker_map": map_file(sensors, tmp_path), "odometry_topic": "odom"}

    def mean_square(seed, view):
        sensors = drive(seed, view)
        run = Run(sensors, sensors, **given(sensors), max_position_sigma=5.0)
        return np.mean(run.misses[run.times > 6.0] ** 2)

    advised, at_random, random = [], [], np.random.default_rng(0)
    for seed in range(3):
        sensors = drive(seed)
        advice = route_of(sensors, **given(sensors)).next_marker()
        assert 35.0 < advice.time < 55.0 and advice.quantity == "position"
        advised.append(mean_square(seed, (advice.position, advice.heading)))
        for time in random.uniform(3.0, 68.0, 2):
            x, y, _ = batch.rotate(sensors.scene.attitude(time), (1.0, 0.0, 0.0))
            at_random.append(mean_square(seed, (sensors.scene.position(time), np.arctan2(y, x))))
    assert np.sqrt(np.mean(advised) / np.mean(at_random)) < 0.8


def test_check_gives_the_place(cli, bag_of, tmp_path):
    sensors = drive(0)
    given = ("-p", f"marker_map:={map_file(sensors, tmp_path)}", "-p", "odometry_topic:=/odom")
    printed = cli("check", bag_of(sensors), *given)
    assert "next marker" in printed and "where the camera sees it from x" in printed


@pytest.mark.parametrize("mocap", [True, False])
def test_with_markers_always_in_view_there_is_no_advice(mocap, tmp_path):
    sensors, events = recording(duration=6.0, markers=6, mocap=mocap)
    route = route_of(events, marker_map=map_file(sensors, tmp_path))
    assert route.next_marker() is None and route.facts() == {}
