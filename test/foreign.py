"""Messages of any type, for bags and for DDS, with the fields that a test does not name at zero."""

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.rosbag2 import StoragePlugin, Writer

from so3_observer.bags.decoding import type_store
from so3_observer.bags.writer import BUILDER
from so3_observer.messages.poses import EQUATOR_RADIUS
from so3_observer.simulation.sensors import CAMERA_INFO, IMU, LINE_OF_SIGHT, TF, Picture
from so3_observer.vision.camera import Camera

STORE = type_store()
ORIGIN = (0.0, 10.0, 50.0)  # on the equator, where degrees turn into metres by hand
PINHOLE = Camera((640, 480), (300, 0, 320, 0, 300, 240, 0, 0, 1), ())


def make(type_name, **given):
    fields = {name: _zero(kind) for name, kind in STORE.fielddefs[type_name][1]}
    return STORE.types[type_name](**fields | given)


def _zero(kind):
    node, detail = kind
    if node == Nodetype.NAME:
        return make(detail)
    if node == Nodetype.BASE:
        return "" if detail[0] == "string" else 0
    (inner, inner_detail), count = detail
    count *= node == Nodetype.ARRAY
    return (
        np.zeros(count, inner_detail[0]) if inner == Nodetype.BASE else [make(inner_detail)] * count
    )


def serialised(message):
    return bytes(STORE.serialize_cdr(message, message.__msgtype__))


def plain(event):
    """Return a simulated event as (arrival, topic, message)."""
    return event.arrival_ns, "/" + event.topic.lstrip("/"), BUILDER.build(event)


def write(path, records):
    connections = {}
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        for arrival_ns, topic, message in records:
            if topic not in connections:
                connections[topic] = writer.add_connection(
                    topic, message.__msgtype__, typestore=STORE
                )
            writer.write(connections[topic], arrival_ns, serialised(message))
    return path


def _pose(body):
    return make(
        "geometry_msgs/msg/Pose",
        position=BUILDER.geometry("Point", body.translation),
        orientation=BUILDER.geometry("Quaternion", body.quat_xyzw),
    )


def pose_with_covariance(body, variance):
    pose = make(
        "geometry_msgs/msg/PoseWithCovariance",
        pose=_pose(body),
        covariance=variance * np.eye(6).ravel(),
    )
    return make(
        "geometry_msgs/msg/PoseWithCovarianceStamped",
        header=BUILDER.header(body.stamp_ns, "world"),
        pose=pose,
    )


def _fix(body):
    east, north, up = body.translation
    radius = EQUATOR_RADIUS + ORIGIN[2]
    return make(
        "sensor_msgs/msg/NavSatFix",
        header=BUILDER.header(body.stamp_ns, "rig"),
        status=make("sensor_msgs/msg/NavSatStatus", status=2),
        latitude=np.degrees(north / (radius * 0.99330562)),
        longitude=ORIGIN[1] + np.degrees(east / radius),
        altitude=ORIGIN[2] + up,
        position_covariance=1e-6 * np.eye(3).ravel(),
        position_covariance_type=2,
    )


def _bodies(body):
    rigid = make("mocap4r2_msgs/msg/RigidBody", rigid_body_name="rig", pose=_pose(body))
    return make(
        "mocap4r2_msgs/msg/RigidBodies",
        header=BUILDER.header(body.stamp_ns, "world"),
        rigidbodies=[rigid],
    )


def _positions_as(convert):
    def records(event):
        return (
            [(event.arrival_ns, "/position", convert(event.data[0]))] if event.topic == TF else None
        )

    return records


def _split_imu(event):
    if event.topic != IMU:
        return None
    parts = [("gyro", {"acceleration": (0, 0, 0), "acceleration_disowned": True})]
    if event.data.stamp_ns % 15_000_000 == 0:
        parts.insert(0, ("accel", {"gyro": (0, 0, 0), "gyro_disowned": True}))
    return [
        (
            event.arrival_ns,
            f"/camera/{name}/sample",
            BUILDER.build(event._replace(data=event.data._replace(**zeros))),
        )
        for name, zeros in parts
    ]


def _detections(event):
    """As apriltag_ros sends them: its order of corners, and its half pixel."""
    if event.topic != LINE_OF_SIGHT:
        return None
    seen, found = event.data, []
    for id_, rays in seen.corners.items():
        pixels = [np.add(PINHOLE.project(rays[index]), 0.5) for index in (1, 0, 3, 2)]
        corners = [make("apriltag_msgs/msg/Point", x=x, y=y) for x, y in pixels]
        found.append(make("apriltag_msgs/msg/AprilTagDetection", id=id_, corners=corners))
    header = BUILDER.header(seen.stamp_ns, seen.frame)
    return [
        plain(event._replace(topic=CAMERA_INFO, data=Picture(seen.stamp_ns, seen.frame, PINHOLE))),
        (
            event.arrival_ns,
            "/detections",
            make("apriltag_msgs/msg/AprilTagDetectionArray", header=header, detections=found),
        ),
    ]


BY_TOPIC = {"pose_topic": "/position", "body_frame": "rig", "position_source": "external"}
# Each input: what becomes of a simulated event (None leaves it), and the parameters for that.
INPUTS = {
    "TransformStamped": (_positions_as(BUILDER._transform), BY_TOPIC),
    "RigidBodies": (_positions_as(_bodies), BY_TOPIC),
    "NavSatFix": (_positions_as(_fix), BY_TOPIC | {"gnss_origin": ORIGIN}),
    "split IMU": (_split_imu, {"imu_topic": "/camera/gyro/sample"}),
    "apriltag_ros": (
        _detections,
        {"detections_topic": "/detections", "position_source": "markers"},
    ),
}


def converted(events, convert):
    return [record for event in events for record in convert(event) or [plain(event)]]
