"""Each kind of input, and the outputs for the rest of a robot, over real DDS."""

import sys
import time
from importlib.util import find_spec

import foreign
import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped
from live import CORE, attitude_error, last_imu_stamp
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2
from simulated import change, drop, map_file, recording
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

from so3_observer.geometry import poses, so3
from so3_observer.messages.clouds import read_directions
from so3_observer.messages.poses import read_poses
from so3_observer.messages.records import Transform, read_stamp, read_transforms
from so3_observer.nodes.base import message_class
from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.simulation.sensors import (
    CAMERA_INFO,
    IMAGE,
    IMU,
    LINE_OF_SIGHT,
    TF,
    TF_STATIC,
    Event,
)

NODES = ",".join((*CORE, "marker"))
OPTIONAL = {"RigidBodies": "mocap4r2_msgs", "apriltag_ros": "apriltag_msgs"}


def play(probe, records):
    """Publish (arrival, topic, message) at twice their pace, once each topic has its subscriber."""
    packets = [(arrival, topic, foreign.serialised(message)) for arrival, topic, message in records]
    for topic, name in {topic: message.__msgtype__ for _, topic, message in records}.items():
        probe.publisher(topic, message_class(name), subscribers=1, latched=topic == TF_STATIC)
    probe.await_nodes("/observer", "/reference")
    start = time.monotonic()
    for arrival_ns, topic, data in packets:
        probe.spin(start + (arrival_ns - packets[0][0]) / 2e9 - time.monotonic())
        probe.publisher(topic).publish(data)


@pytest.mark.parametrize("name", foreign.INPUTS)
def test_an_input_works_live(name, probe, processes, tmp_path):
    if name in OPTIONAL and not find_spec(OPTIONAL[name]):
        pytest.skip(f"the optional package {OPTIONAL[name]} is not installed")
    sensors, events = recording(markers=6, duration=5.0)
    convert, parameters = foreign.INPUTS[name]
    attitudes = probe.listen(QuaternionStamped, "attitude")
    processes.node(NODES, marker_map=map_file(sensors, tmp_path), **parameters)
    play(probe, foreign.converted(events, convert))
    probe.await_stamp("attitude", last_imu_stamp(events))
    status = probe.status("/observer")
    assert (
        attitude_error(sensors, attitudes[-1]) < 0.6 and "source: camera camera_optical" in status
    )
    assert name == "apriltag_ros" or (
        status["position"] == "external" and "source: position" in status
    )


def test_the_magnetometer_live(probe, processes):
    sensors, events = recording(magnetometer=True, gyro_bias=(0, 0, 0), motion=0.3, duration=5.0)
    attitudes = probe.listen(QuaternionStamped, "attitude")
    processes.node(NODES, use_magnetometer=True, magnetic_declination=0.418)
    play(probe, list(map(foreign.plain, drop(events, TF, LINE_OF_SIGHT))))
    probe.await_stamp("attitude", last_imu_stamp(events))
    assert attitude_error(sensors, attitudes[-1]) < 4.0
    assert probe.status("/observer")["source: magnetometer"].startswith("used")


def test_each_camera_has_a_node_and_only_its_own_camera_info(probe, processes):
    sensors, events = recording(duration=0.05, render=True)
    info, picture = (next(e for e in events if e.topic == topic) for topic in (CAMERA_INFO, IMAGE))
    seen = probe.listen(PointCloud2, LINE_OF_SIGHT)
    processes.node("marker", image_topic="pair/left, pair/right")

    def send(side, topics):
        for topic, event in zip(topics, (picture, info)):
            message = BUILDER.build(event._replace(data=event.data._replace(frame=side)))
            probe.publisher(topic, type(message), 1).publish(message)
        probe.spin(0.1)

    def frames():
        return {cloud.header.frame_id for cloud in seen}

    both = ("pair/left", "pair/camera_info")
    probe.until(
        lambda: (
            send("left", both)
            or send("right", ["pair/right"])
            or "problem: calibration_mismatch" in probe.diagnostics.get("/marker_2", {})
        )
    )
    assert frames() == {"left"}
    probe.until(lambda: send("right", ("pair/right", "pair/camera_info")) or len(frames()) == 2)
    assert (
        so3.angle_between(read_directions(seen[-1]).vectors[1], sensors.scene.in_camera(0.0)[0][0])
        < 1e-3
    )


def test_a_wrong_type_gets_the_accepted_ones(probe, processes):
    processes.node(NODES, pose_topic="where", imu_topic="text")
    for topic in ("where", "text"):
        probe.publisher(topic, String)
    probe.until(lambda: "NavSatFix" in probe.diagnostics.get("/reference", {}).get("message", ""))
    probe.until(lambda: "not one of sensor_msgs/msg/Imu" in probe.status("/observer")["message"])


def test_pose_odometry_and_the_odom_correction_without_a_mocap(probe, processes, tmp_path):
    sensors, events = recording(markers=6, mocap=False, duration=6.0)
    scene, imu_in_base = sensors.scene, ((0.3, 0.0, 0.2), so3.exp((0.0, 0.3, 1.0)))
    odom = ((5.0, -2.0, 0.0), so3.exp((0.0, 0.0, 0.7)))

    def base_at(stamp_ns):
        at = (stamp_ns - sensors.start_ns) / 1e9
        return poses.compose((scene.position(at), scene.attitude(at)), poses.invert(imu_in_base))

    events = list(
        change(
            events,
            TF_STATIC,
            lambda links: [Transform(0, "base", "imu_link", *imu_in_base), links[1]],
        )
    )
    for event in [event for event in events if event.topic == IMU][::8]:
        wheels = poses.compose(poses.invert(odom), base_at(event.data.stamp_ns))
        events.append(
            Event(
                event.arrival_ns + 10**7,
                TF,
                [Transform(event.data.stamp_ns, "odom", "base", *wheels)],
            )
        )
    events.sort(key=lambda event: event.arrival_ns)
    heard = [
        probe.listen(*item)
        for item in (
            (PoseWithCovarianceStamped, "pose"),
            (Odometry, "odometry"),
            (TFMessage, "/tf"),
            (PointCloud2, "reference_directions"),
        )
    ]
    processes.node(
        NODES, marker_map=map_file(sensors, tmp_path), base_frame="base", odom_frame="odom"
    )
    play(probe, list(map(foreign.plain, events)))
    probe.await_stamp("odometry", last_imu_stamp(events))
    pose, odometry = heard[0][-1], heard[1][-1]
    stamp_ns = read_stamp(odometry.header)

    def close(found, true, metres=0.03):
        return (
            np.allclose(found[0], true[0], atol=metres) and so3.distance(found[1], true[1]) < 0.01
        )

    assert (
        close(read_poses(odometry)[0].transform[3:], base_at(stamp_ns))
        and odometry.child_frame_id == "base"
    )
    assert (
        pose.header.frame_id == "world"
        and np.linalg.eigvalsh(pose.pose.covariance.reshape(6, 6))[0] > 0
    )
    velocity = np.subtract(base_at(stamp_ns + 10**6)[0], base_at(stamp_ns)[0]) * 1e3
    linear = odometry.twist.twist.linear
    assert np.allclose(
        so3.rotate(base_at(stamp_ns)[1], (linear.x, linear.y, linear.z)), velocity, atol=0.06
    )
    frames = {item.child: item for message in heard[2] for item in read_transforms(message)}
    assert close(frames["odom"][3:], odom, 0.06) and frames["odom"].parent == "world"
    assert close(frames["so3_estimate"][3:], base_at(frames["so3_estimate"].stamp_ns))
    references = [item for item in map(read_directions, heard[3]) if item.vectors][-1]
    offset = scene.marker_positions(0.0)[2] - scene.position(
        (references.stamp_ns - sensors.start_ns) / 1e9
    )
    assert so3.angle_between(references.vectors[3], offset) < 0.02


ON_A_SLOW_COMPUTER = """
import sys, time
from so3_observer.nodes.main import run
from so3_observer.stages.observer_stage import ObserverStage as Stage
Stage.add_imu = lambda self, sample, add=Stage.add_imu: time.sleep(0.003) or add(self, sample)
sys.exit(run("observer"))
"""


def test_an_observer_that_falls_behind_says_so_and_stays_right(probe, processes):
    sensors, events = recording(duration=8.0)
    attitudes = probe.listen(QuaternionStamped, "attitude")
    processes.node("gravity,reference")
    processes.run([sys.executable, "-c", ON_A_SLOW_COMPUTER])
    probe.connect()
    probe.play(events[:-20], 5.0)
    probe.await_stamp("attitude", last_imu_stamp(events[:-20]))  # Thinning spares the last one.
    status = probe.status("/observer")
    assert [key for key in status if key.startswith("problem")] == ["problem: overloaded"]
    assert attitude_error(sensors, attitudes[-1]) < 0.4
