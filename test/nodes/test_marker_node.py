"""The marker node's subscriptions."""

import os
import sys
from array import array
from pathlib import Path

import cv2
import numpy as np
import pytest
from rclpy.utilities import get_rmw_implementation_identifier
from sensor_msgs.msg import CameraInfo, CompressedImage, PointCloud2
from simulated import recording

from so3_observer.geometry import so3
from so3_observer.messages.clouds import read_directions
from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.simulation.sensors import (
    CAMERA_INFO,
    IMAGE,
    LINE_OF_SIGHT,
)

CONFIG = Path(__file__).parents[2] / "config"


@pytest.mark.parametrize("form", ["compressed", "padded best effort"])
def test_the_marker_node_follows_the_cameras_form(form, probe, processes):
    sensors, events = recording(duration=0.05, render=True)
    info, picture = (
        next(event for event in events if event.topic == topic) for topic in (CAMERA_INFO, IMAGE)
    )
    probe.publisher(CAMERA_INFO, CameraInfo, latched=True).publish(
        BUILDER.build(info)
    )  # once, before the start
    seen, message = probe.listen(PointCloud2, LINE_OF_SIGHT), BUILDER.build(picture)
    if form == "compressed":
        data = array("B", cv2.imencode(".jpg", picture.data.content)[1].tobytes())
        message, topic = (
            CompressedImage(header=message.header, format="jpeg", data=data),
            f"{IMAGE}/compressed",
        )
    else:
        message.step, topic = 648, IMAGE
        message.data = array("B", np.pad(picture.data.content, ((0, 0), (0, 8))).tobytes())
    processes.node("marker")
    publisher = probe.publisher(topic, type(message), 1, reliable=form == "compressed")
    probe.until(lambda: publisher.publish(message) or probe.spin(0.1) or seen)
    sightings = read_directions(seen[0])
    assert sightings.stamp_ns == picture.data.stamp_ns
    assert so3.angle_between(sightings.vectors[1], sensors.scene.in_camera(0.0)[0][0]) < 1e-3


CAMERA = """
import time, rclpy
from array import array
from sensor_msgs.msg import Image
rclpy.init()
node = rclpy.create_node("camera")
publisher = node.create_publisher(Image, "camera/image_raw", rclpy.qos.qos_profile_sensor_data)
image = Image(height=1080, width=1920, step=5760, encoding="bgr8")
image.data = array("B", bytes(1080 * 5760))
while not publisher.get_subscription_count():
    time.sleep(0.1)
time.sleep(1.5)
for index in range(60):
    image.header.stamp.sec, image.header.stamp.nanosec = divmod(index * 33_333_333, 10**9)
    publisher.publish(image)
    time.sleep(1 / 30)
time.sleep(1.0)
"""


@pytest.mark.skipif(
    "fastrtps" not in get_rmw_implementation_identifier(), reason="the profile needs Fast DDS"
)
def test_best_effort_1080p_arrives_with_the_shipped_profile(probe, processes):
    environment = os.environ | {
        "FASTRTPS_DEFAULT_PROFILES_FILE": str(CONFIG / "fastdds_localhost.xml")
    }
    processes.node("marker", env=environment)
    probe.await_nodes("/marker")
    camera = processes.run([sys.executable, "-c", CAMERA], env=environment)
    probe.until(lambda: camera.poll() is not None)
    status = probe.status("/marker")
    # Under a third arrives without the profile. A few may be dropped as stale on a busy machine.
    assert int(status["images count"]) >= 50 and "problem: image_invalid" not in status
