"""Odometry of each type, `initialpose`, and map to odom, over DDS."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, TwistStamped, TwistWithCovarianceStamped
from live import last_imu_stamp
from nav_msgs.msg import Odometry
from simulated import change, map_file, recording, seconds
from tf2_msgs.msg import TFMessage

from so3_observer.messages.poses import read_poses
from so3_observer.messages.records import read_transforms
from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.simulation.sensors import LINE_OF_SIGHT, ODOMETRY


@pytest.mark.parametrize("type_", [Odometry, TwistStamped, TwistWithCovarianceStamped])
def test_a_robot_drives_from_an_initial_pose_with_no_marker(
    type_, probe, processes, tmp_path, monkeypatch
):
    sensors, events = recording(
        robot="differential",
        markers=4,
        duration=8.0,
        imu_rate=100.0,
        camera_rate=10.0,
        gyro_bias=(0.0, 0.0, 0.01),
    )
    events = list(change(events, LINE_OF_SIGHT, lambda seen: seen._replace(vectors={})))

    def as_type(event, build=BUILDER.build):
        message = build(event)
        if event.topic != ODOMETRY or type_ is Odometry:
            return message
        twist = message.twist.twist if type_ is TwistStamped else message.twist
        return type_(header=message.header, twist=twist)

    monkeypatch.setattr(BUILDER, "build", as_type)
    poses, frames = probe.listen(PoseWithCovarianceStamped, "pose"), probe.listen(TFMessage, "/tf")
    given = {
        "odometry_topic": "odom",
        "odom_frame": "odom",
        "base_frame": "base_link",
        "two_d_mode": True,
    }
    processes.node("gravity,reference,observer", marker_map=map_file(sensors, tmp_path), **given)
    probe.publisher(ODOMETRY, type_, subscribers=1)
    probe.connect()
    guess = PoseWithCovarianceStamped(header=BUILDER.header(0, "world"))
    guess.pose.covariance[[0, 7, 35]] = 0.01, 0.01, 0.001
    probe.publisher("initialpose", PoseWithCovarianceStamped, subscribers=2).publish(guess)
    probe.play(events, 2.0)
    probe.await_stamp("pose", last_imu_stamp(events))
    true = sensors.scene.drive.pose(seconds(events[-1]))[0]
    assert true[0] > 2.0 and np.allclose(
        read_poses(poses[-1])[0].transform.translation, true, atol=0.15
    )
    last = [
        item for message in frames for item in read_transforms(message) if item.child == "odom"
    ][-1]
    assert (
        last.parent == "world"
        and last.translation[2] == 0.0
        and last.stamp_ns > last_imu_stamp(events)
    )
    assert "they read" in probe.status("/observer")["wheels"]
