"""Each fault of a mocap, or of the lines of sight, gives the clean result or names its cure."""

import numpy as np
import pytest
from rigs import shifted
from simulated import Run, change, change_body, clean, drop, recording

from so3_observer.diagnosis.disagreement import QUAT_BODY_OPTICAL
from so3_observer.frames import transforms as history
from so3_observer.geometry import so3
from so3_observer.messages.records import NO_ATTITUDE, Transform
from so3_observer.simulation.sensors import (
    LINE_OF_SIGHT,
    QUAT_IMU_CAMERA,
    START_NS,
    TF,
    TF_STATIC,
    Event,
    feed,
)
from so3_observer.stages.pipeline import Pipeline
from so3_observer.stages.robot_pose import RobotPose
from so3_observer.storage.marker_map import Marker, format_marker_map

SENSORS, EVENTS = recording()
ARM = (0.3, -0.2, 0.4)


def every_body(how):
    return list(change(EVENTS, TF, lambda transforms: [how(item) for item in transforms]))


def same_as_clean(run):
    return run.problems == {} and np.allclose(run.quats, clean().quats, atol=1e-7)


def frozen():
    first = []
    return lambda t: (first.append(t), first[0]._replace(stamp_ns=t.stamp_ns))[1]


@pytest.mark.parametrize("body", ["rig", "marker_2"])
@pytest.mark.parametrize(
    ("how", "cause"),
    [
        (lambda: lambda t: t._replace(translation=so3.ZERO, quat_xyzw=NO_ATTITUDE), "occluded"),
        (lambda: lambda t: t._replace(translation=so3.ZERO, quat_xyzw=so3.IDENTITY), "occluded"),
        (
            lambda: lambda t: t._replace(translation=(np.nan,) * 3, quat_xyzw=(np.nan,) * 4),
            "occluded",
        ),
        (frozen, "occluded"),
        (lambda: lambda t: None, "position_missing"),
    ],
    ids=["zeros", "origin", "nan", "frozen", "silent"],
)
def test_an_occluded_body(body, how, cause):
    sensors, events = recording(marker_motion=0.3)
    run = Run(sensors, change_body(events, body, how(), 6.0, 8.0))
    assert repr(body) in run.problems[cause] and run.worst() < 0.7 and run.worst(11) < 0.3


@pytest.mark.parametrize("quat", [so3.IDENTITY, NO_ATTITUDE, (np.nan,) * 4])
def test_position_only_bodies(quat):
    run = Run(SENSORS, every_body(lambda t: t._replace(quat_xyzw=quat)))
    assert same_as_clean(run) and "error against mocap" not in run.pipeline.status()
    assert float(clean().pipeline.status()["error against mocap"].split()[0]) < 0.3


def off_the_camera(transform, oriented):
    point = so3.subtract(transform.translation, so3.rotate(transform.quat_xyzw, ARM))
    return transform._replace(
        translation=point, quat_xyzw=transform.quat_xyzw if oriented else NO_ATTITUDE
    )


@pytest.mark.parametrize("oriented", [True, False])
def test_a_lever_arm_in_tf(oriented):
    events = change_body(EVENTS, "rig", lambda t: off_the_camera(t, oriented))
    events = change(events, TF_STATIC, lambda links: [links[0]._replace(translation=ARM), links[1]])
    assert Run(SENSORS, events).worst(6) < 0.4


@pytest.mark.parametrize("oriented", [True, False])
def test_a_pose_topic_with_a_lever_arm_and_a_marker_map(oriented, tmp_path):
    points = SENSORS.scene.marker_positions(0.0).tolist()
    (tmp_path / "map.yaml").write_text(format_marker_map({1: Marker(points[0])}))
    pipeline = Pipeline(
        {
            "pose_topic": "uwb",
            "lever_arm": ARM,
            "pose_time_offset": -2.0,
            "marker_map": str(tmp_path / "map.yaml"),
            "camera_rotation_xyzw": QUAT_IMU_CAMERA,
        }
    )
    for event in drop(EVENTS, TF_STATIC):
        if event.topic == TF:
            rig, _, second = event.data
            pipeline.add_pose(shifted(off_the_camera(rig, oriented), 2.0)._replace(child=""))
            pipeline.add_pose(second, 2)
        elif estimate := feed(pipeline, event):
            error = so3.distance(estimate.quat_xyzw, SENSORS.truth(estimate.stamp_ns))
    assert np.degrees(error) < 0.3 and pipeline.status()["gravity"] == "compensated"


def test_a_y_up_world():
    turn = so3.exp((-np.pi / 2, 0.0, 0.0))
    events = every_body(
        lambda t: t._replace(
            translation=so3.rotate(turn, t.translation), quat_xyzw=so3.multiply(turn, t.quat_xyzw)
        )
    )
    assert "world_up:=+y" in Run(SENSORS, events).problems["directions_disagree"]
    assert same_as_clean(Run(SENSORS, events, world_up="+y"))


def test_millimetres():
    events = every_body(lambda t: t._replace(translation=so3.scaled(t.translation, 1000.0)))
    assert "position_unit:=mm" in Run(SENSORS, events).problems["position_unit"]
    assert same_as_clean(Run(SENSORS, events, position_unit="mm"))


def test_leading_slashes():
    events = every_body(lambda t: t._replace(parent="/" + t.parent, child="/" + t.child))
    for topic in ("imu/data_raw", LINE_OF_SIGHT):
        events = change(events, topic, lambda data: data._replace(frame="/" + data.frame))
    assert same_as_clean(Run(SENSORS, events))


def test_a_missing_frame_lists_those_that_exist():
    events = every_body(lambda t: t._replace(parent="vicon"))
    text = Run(SENSORS, events).problems["frame_missing"]
    assert "marker_1, marker_2, rig, vicon" in text and "world_frame" in text
    assert same_as_clean(Run(SENSORS, events, world_frame="vicon"))


@pytest.mark.parametrize(
    ("parent", "child", "cause"),
    [
        ("camera_optical", "world", "tf_loop"),
        ("rig", "rig", "tf_loop"),
        ("odom", "rig", "tf_second_parent"),
    ],
)
def test_a_loop_or_a_second_parent(parent, child, cause):
    events = change(EVENTS, TF, lambda ts: [*ts, ts[1]._replace(parent=parent, child=child)])
    run = Run(SENSORS, events)
    assert repr(child) in run.problems[cause] and np.array_equal(run.quats, clean().quats)


def test_the_camera_at_a_markers_position():
    events = change(EVENTS, TF, lambda ts: [ts[0], ts[1], ts[0]._replace(child="marker_2")])
    run = Run(SENSORS, events)
    assert "marker 2 is at the camera" in run.problems["marker_at_camera"]
    assert run.worst(6) < Run(SENSORS, change(EVENTS, TF, lambda ts: ts[:2])).worst(6) + 0.2


def test_unknown_ids():
    events = change(
        EVENTS, LINE_OF_SIGHT, lambda d: d._replace(vectors={**d.vectors, 77: so3.DOWN})
    )
    run = Run(SENSORS, events)
    assert "marker 77 is unknown" in run.problems["unknown_marker"] and run.worst() < 0.3
    assert run.pipeline.status()["markers unknown"] == "77"


def test_a_body_frame_given_as_the_optical_frame():
    body = so3.multiply(QUAT_IMU_CAMERA, so3.inverse(QUAT_BODY_OPTICAL))
    run = Run(SENSORS, EVENTS, camera_rotation_xyzw=body)
    assert "is a body frame" in run.problems["camera_frame"]


@pytest.mark.parametrize(("shift", "words"), [(12, "12.0 s ahead of"), (-12, "12.0 s behind")])
def test_camera_stamps_on_another_clock(shift, words):
    run = Run(SENSORS, change(EVENTS, LINE_OF_SIGHT, lambda seen: shifted(seen, shift)))
    assert (
        words in run.problems["camera_clock"]
        and "camera_time_offset" in run.problems["camera_clock"]
    )
    assert run.pipeline.status()["heading"] == "unobserved"


@pytest.mark.parametrize("shift", [12, -12])
def test_mocap_stamps_on_another_clock(shift):
    run = Run(SENSORS, change(EVENTS, TF, lambda transforms: shifted(transforms, shift)))
    assert "mocap_time_offset" in run.problems["mocap_clock"]


def test_five_seconds_with_no_images():
    run = Run(SENSORS, change(EVENTS, LINE_OF_SIGHT, lambda _: None, 5, 10))
    assert (
        "no images" in run.problems["camera_silent"] and run.worst() < 0.8 and run.worst(11) < 0.3
    )


def test_frames_and_queues_are_bounded():
    flood = [
        Transform(START_NS, "world", f"f{n}", ARM, so3.IDENTITY)
        for n in range(history.MAX_FRAMES + 50)
    ]
    stuck = [
        Event(START_NS, LINE_OF_SIGHT, next(e.data for e in EVENTS if e.topic == LINE_OF_SIGHT))
    ] * 1000
    run = Run(SENSORS, [Event(START_NS, TF, flood), *stuck])
    assert len(run.pipeline.positions.history.links) == history.MAX_FRAMES
    assert {"too_many_frames", "queue_full"} <= set(run.problems)


@pytest.mark.parametrize("parent", ["moving", "static"])
@pytest.mark.parametrize("pose_first", [True, False])
def test_a_pose_topic_for_a_frame_that_has_a_parent_in_tf(parent, pose_first):
    """The wheels publish the tracked frame, or it is an antenna in the URDF."""
    pipeline, static = Pipeline({"pose_topic": "mocap"}), parent == "static"
    for event in EVENTS:
        if event.topic == TF:
            rig, *markers = event.data
            pose = off_the_camera(rig, False)._replace(child="gps") if static else rig
            link = (
                Transform(0, "rig", "gps", so3.scaled(ARM, -1.0), so3.IDENTITY)
                if static
                else rig._replace(parent="odom", translation=so3.add(rig.translation, (3, 0, 0)))
            )
            if pose_first:
                pipeline.add_pose(pose)
            pipeline.add_transforms([link], static)
            if not pose_first:
                pipeline.add_pose(pose)
            pipeline.add_transforms(markers)
        elif estimate := feed(pipeline, event):
            error = so3.distance(estimate.quat_xyzw, SENSORS.truth(estimate.stamp_ns))
    assert np.degrees(error) < 0.3 and "tf_second_parent" not in pipeline.problems()


def test_the_twists_covariance_has_the_lever_arm():
    def twist_variances(arm):
        base = Transform(0, "imu_link", "base", (arm, 0.0, 0.0), so3.IDENTITY)
        run = Run(
            SENSORS,
            change(EVENTS[:600], TF_STATIC, lambda links: [*links, base]),
            base_frame="base",
        )
        robot, estimate = RobotPose(run.pipeline.observer), run.estimates[-1]
        robot.pose(estimate, estimate.position)
        return np.array(robot.covariances(estimate)[1][::7])

    near, far = twist_variances(0.0), twist_variances(5.0)
    assert np.allclose((far - near)[:3], 25.0 * np.array((0.0, near[5], near[4])))
