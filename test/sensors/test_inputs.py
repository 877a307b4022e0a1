"""Each kind of input in replay and in `check`. test/nodes has the same ones over DDS."""

import foreign
import numpy as np
import pytest
from simulated import change, map_file, recording, seconds

from so3_observer.bags.writer import BUILDER
from so3_observer.geometry import so3
from so3_observer.messages.poses import east_north_up
from so3_observer.parameters.parameter_files import format_parameters
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, TF

SENSORS, EVENTS = recording(markers=6, duration=20.0)


@pytest.fixture
def replay(cli, tmp_path):
    """Replay records; return what is printed, and the 90th percentile from 5 s on."""

    def run(records, sensors=SENSORS, **parameters):
        bag = foreign.write(tmp_path / f"bag{len(list(tmp_path.iterdir()))}", records)
        (tmp_path / "rig.yaml").write_text(
            format_parameters({"marker_map": map_file(sensors, tmp_path)} | parameters, "")
        )
        printed = cli(
            "replay",
            bag,
            "--out",
            tmp_path / "out",
            "--no-report",
            "--params",
            tmp_path / "rig.yaml",
        )
        rows = np.loadtxt(tmp_path / "out/estimate.csv", delimiter=",", skiprows=1)[1000:]
        errors = [so3.distance(*pair) for pair in zip(rows[:, 1:5], sensors.truth(rows[:, 0]))]
        return printed, np.degrees(np.percentile(errors, 90))

    return run


@pytest.mark.parametrize("name", foreign.INPUTS)
def test_an_input_works_in_replay(name, replay):
    convert, parameters = foreign.INPUTS[name]
    printed, score = replay(foreign.converted(EVENTS, convert), **parameters)
    assert score < 0.4 and "Good:" in printed and "warning" not in printed


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("TransformStamped", "poses"),
        ("RigidBodies", "poses"),
        ("split IMU", "accelerometer"),
        ("apriltag_ros", "detections"),
    ],
)
def test_check_finds_an_input_unasked(name, role, cli, tmp_path):
    bag = foreign.write(tmp_path / "bag", foreign.converted(EVENTS[:3000], foreign.INPUTS[name][0]))
    printed = cli("check", bag, "-p", f"marker_map:={map_file(SENSORS, tmp_path)}")
    assert f" {role}: " in printed and "will work" in printed


def test_the_accelerometers_topic_alone_is_named_as_having_no_gyro(cli, bag_of):
    events = change(recording(motion=2.0)[1], IMU, lambda s: s._replace(gyro=so3.ZERO))
    assert "imu_topic has no gyro" in cli("check", bag_of(events), code=1).splitlines()[2]


def test_the_magnetometer_and_two_cameras_in_replay(replay):
    sensors, events = recording(
        room=True, markers=24, rear_camera=True, magnetometer=True, mocap=False
    )
    printed, score = replay(map(foreign.plain, events), sensors, use_magnetometer=True)
    assert score < 0.3 and "/imu/mag" in printed and "warning" not in printed


def test_check_points_out_a_magnetometer_that_is_not_used(cli, bag_of):
    assert "use_magnetometer is off" in cli(
        "check", bag_of(recording(magnetometer=True, duration=3.0)[1])
    )


def test_a_stated_covariance_is_believed(replay):
    def floating(event):
        if event.topic != TF:
            return None
        rig, off = event.data[0], 6 < seconds(event) < 18
        rig = rig._replace(translation=so3.add(rig.translation, (0, 0.3 * off, 0)))
        return [
            (event.arrival_ns, "/position", foreign.pose_with_covariance(rig, 1.0 if off else 1e-6))
        ]

    assert (
        replay(foreign.converted(EVENTS, floating), pose_topic="/position", body_frame="rig")[1]
        < 1.0
    )


def test_a_fix_needs_its_origin_and_is_told_where_it_is(replay):
    printed, _ = replay(
        foreign.converted(EVENTS, foreign.INPUTS["NavSatFix"][0]), pose_topic="/position"
    )
    assert "needs gnss_origin" in printed and "10.0000" in printed


def test_east_north_up_away_from_the_equator():
    """At 45 degrees, one degree is 78,847 m along the parallel and 111,132 m along the meridian."""
    assert east_north_up((45.001, 7.001, 3.0), (45.0, 7.0, 0.0)) == pytest.approx(
        (78.847, 111.132, 3.0), abs=0.005
    )


def test_another_type_gets_the_accepted_ones(cli, tmp_path):
    text = foreign.make("std_msgs/msg/String", data="here")
    bag = foreign.write(
        tmp_path / "bag",
        [*map(foreign.plain, EVENTS[:500]), (EVENTS[500].arrival_ns, "/where", text)],
    )
    printed = cli("check", bag, "-p", "pose_topic:=/where", code=1)
    assert "String" in printed and "NavSatFix" in printed and "RigidBodies" in printed


def test_two_robots_are_never_merged(cli, replay, tmp_path):
    other = recording(seed=5, markers=6, duration=20.0)[1]
    records = sorted(
        (
            (arrival, f"/{robot}{topic}", message)
            for robot, events in (("one", EVENTS), ("two", other))
            for arrival, topic, message in map(foreign.plain, events)
        ),
        key=lambda record: record[0],
    )
    assert replay(records, imu_topic="/one/imu/data_raw")[1] < 0.3
    assert "/one/imu/data_raw, /two/imu/data_raw" in cli("check", tmp_path / "bag0", code=1)
    crossed = [record for record in records if record[1] not in ("/one/line_of_sight", "/two/tf")]
    printed = cli(
        "check",
        foreign.write(tmp_path / "crossed", crossed),
        "-p",
        "imu_topic:=/one/imu/data_raw",
        code=1,
    )
    assert "another device has" in printed and "/two/line_of_sight" in printed


def test_video_is_named_with_the_cure(cli, tmp_path):
    from rosbags.typesys import get_types_from_msg

    name = "ffmpeg_image_transport_msgs/msg/FFMPEGPacket"
    foreign.STORE.register(get_types_from_msg("std_msgs/Header header\nuint8[] data", name))

    def video(event):
        packet = foreign.make(name, header=BUILDER.header(event.arrival_ns, "camera"))
        return (
            [(event.arrival_ns, "/camera/ffmpeg", packet)] if event.topic == LINE_OF_SIGHT else None
        )

    printed = cli(
        "check", foreign.write(tmp_path / "bag", foreign.converted(EVENTS[:900], video)), code=1
    )
    assert "/camera/ffmpeg holds video" in printed.splitlines()[2] and "republish" in printed
