"""`update_map` in the nodes: a marker is added live, saved, and started from."""

import signal

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from live import last_imu_stamp
from nav_msgs.msg import Odometry
from simulated import recording, seconds
from std_srvs.srv import Trigger

from so3_observer.messages.poses import read_poses
from so3_observer.simulation.sensors import LINE_OF_SIGHT, ODOMETRY
from so3_observer.storage.marker_map import format_marker_map, read_marker_map


def test_a_marker_is_added_and_saved_and_the_next_start_is_from_it(probe, processes, tmp_path):
    sensors, events = recording(
        robot="differential",
        markers=8,
        pause=1.0,
        duration=9.0,
        imu_rate=50.0,
        camera_rate=10.0,
        gyro_bias=(0.0, 0.0, 0.01),
    )
    true, path = sensors.scene.marker_map(), tmp_path / "map.yaml"
    path.write_text(format_marker_map({1: true[1]}))
    given = {"marker_map": str(path), "map_output": str(path), "update_map": True}
    poses = probe.listen(PoseWithCovarianceStamped, "pose")

    def drive(events):
        process = processes.node("gravity,reference,observer", odometry_topic="odom", **given)
        probe.publisher(ODOMETRY, Odometry, subscribers=1)
        probe.connect()
        poses.clear()
        probe.play(events, 2.0)
        probe.await_stamp("pose", last_imu_stamp(events))
        return process

    def call(name):
        return probe.call(Trigger, f"/observer/{name}_map", Trigger.Request())

    first = drive(events)
    assert probe.status("/observer")["map: new"].startswith("2 (sigma")
    probe.until(lambda: probe.diagnostics["/reference"]["markers known"] == "1, 2")
    assert call("save").success and read_marker_map(path).keys() == {1, 2}
    path.write_text("markers: [")
    assert not (answer := call("reload")).success and "the old map stays" in answer.message
    path.unlink()
    first.send_signal(signal.SIGINT)
    assert first.wait(20) == 0
    assert read_marker_map(path)[2].position == pytest.approx(true[2].position, abs=0.2)

    later = events[:1] + tuple(event for event in events if seconds(event) > 7.0)
    assert {id_ for e in later if e.topic == LINE_OF_SIGHT for id_ in e.data.vectors} == {2}
    drive(later)
    position = read_poses(poses[-1])[0].transform.translation
    assert position == pytest.approx(sensors.scene.position(9.0), abs=0.25)
    path.write_text(format_marker_map(true))
    assert call("reload").success
    probe.until(lambda: probe.diagnostics["/reference"]["markers known"].endswith("7, 8"))
