import os
import re
import signal
import subprocess
import sys
from math import radians
from pathlib import Path

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PointStamped, QuaternionStamped, Vector3Stamped
from live import CORE, attitude_error, last_imu_stamp
from rcl_interfaces.srv import DescribeParameters, SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Image, Imu, PointCloud2
from simulated import BIAS, Run, change, drop, map_file, recording, seconds
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from so3_observer.geometry import so3
from so3_observer.messages.clouds import read_directions
from so3_observer.messages.records import (
    read_attitude,
    read_stamp,
    read_transforms,
)
from so3_observer.nodes import euler
from so3_observer.nodes.simulator_node import BUILDER
from so3_observer.parameters.stage_settings import ReferenceSettings
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import (
    IMU,
    LINE_OF_SIGHT,
    QUAT_IMU_CAMERA,
    TF,
    TF_STATIC,
    Sensors,
)
from so3_observer.stages.reference_stage import ReferenceStage
from so3_observer.storage.bias_file import read_bias

CONFIG = Path(__file__).parents[2] / "config"
SENSORS, EVENTS = recording(duration=5.0)


def frames(messages, child):
    return [
        item for message in messages for item in read_transforms(message) if item.child == child
    ]


def test_from_rendered_pixels_to_tf_starting_179_degrees_off(probe, processes):
    sensors = Sensors(Scene(SceneSettings()))
    start = so3.multiply(sensors.scene.attitude(0.0).tolist(), so3.exp((0.0, 0.0, radians(179))))
    tf = probe.listen(TFMessage, "/tf")
    static = probe.listen(
        TFMessage, "/tf_static", QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    )
    for name in ("marker", *CORE):
        processes.node(name, initial_attitude_xyzw=start)
    probe.await_nodes("/marker", "/gravity", "/reference", "/observer")
    simulator = processes.node("simulator", duration=8)
    probe.until(lambda: len(tf) > 1000, 60)
    healthy = dict(probe.diagnostics)
    probe.until(lambda: simulator.poll() == 0)
    sensors.start_ns = read_transforms(static[0])[0].stamp_ns
    estimates = frames(tf, "so3_estimate")
    first, last = (
        np.degrees(so3.distance(t.quat_xyzw, sensors.truth(t.stamp_ns)))
        for t in (estimates[0], estimates[-1])
    )
    assert first > 178 and last < 1.0 and estimates[-1].parent == "world"
    assert np.allclose(estimates[-1].translation, frames(tf, "rig")[-1].translation, atol=0.1)
    assert np.linalg.norm(frames(tf, "so3_estimate_bias")[-1].translation - BIAS) < 0.01
    assert healthy["/marker"]["markers in view"] == healthy["/reference"]["markers seen"] == "1, 2"
    assert healthy["/observer"]["heading"] == "observed"
    assert float(healthy["/observer"]["error against mocap"].split()[0]) < 1.0
    assert all("latency" in status for status in healthy.values())


@pytest.mark.parametrize("reliable", [True, False])
def test_live_nodes_and_replay_agree(reliable, probe, processes):
    attitudes, biases = (
        probe.listen(QuaternionStamped, "attitude"),
        probe.listen(Vector3Stamped, "gyro_bias"),
    )
    outputs, references = (
        probe.listen(Imu, "imu/data"),
        probe.listen(PointCloud2, "reference_directions"),
    )
    for name in CORE:
        processes.node(name)
    probe.connect(reliable, latched=reliable)
    probe.play(EVENTS)
    for topic in ("attitude", "gyro_bias", "imu/data"):
        probe.await_stamp(topic, last_imu_stamp(EVENTS))
    stage, expected = ReferenceStage(ReferenceSettings()), {}
    for _, topic, data in drop(EVENTS, IMU):
        made = (
            stage.add_sightings(data)
            if topic == LINE_OF_SIGHT
            else stage.add_transforms(data, topic == TF_STATIC)
        )
        expected |= {item.stamp_ns: item.vectors for item in made if hasattr(item, "vectors")}
    assert len(references) > 140
    for live in map(read_directions, references[15:]):
        assert np.allclose(
            [live.vectors[id_] for id_ in (1, 2)],
            [expected[live.stamp_ns][id_] for id_ in (1, 2)],
            atol=1e-6,
        )
    offline = {estimate.stamp_ns: estimate for estimate in Run(SENSORS, EVENTS).estimates}
    assert len(attitudes) >= 0.95 * len(offline)
    # Only the order of arrival differs, and with it the sample at which a correction shows.
    gaps = [
        so3.distance(read_attitude(m), offline[read_stamp(m.header)].quat_xyzw)
        for m in attitudes[600:]
    ]
    assert np.degrees(np.median(gaps)) < 0.05 and np.degrees(max(gaps)) < 0.2
    final, output, bias = offline[last_imu_stamp(EVENTS)], outputs[-1], biases[-1].vector
    assert np.allclose((bias.x, bias.y, bias.z), final.bias, atol=1e-3)
    assert output.angular_velocity.y == pytest.approx(final.gyro[1] - bias.y)
    assert (
        output.linear_acceleration.z == final.acceleration[2]
        and output.orientation == attitudes[-1].quaternion
    )
    ratios = [
        m.orientation_covariance[::4] / offline[read_stamp(m.header)].covariance[::4]
        for m in outputs[600:]
    ]
    assert np.allclose(np.median(ratios, axis=0), 1.0, rtol=0.5)
    assert (attitudes[-1].header.frame_id, output.header.frame_id) == ("world", "imu_link")


def test_parameters_reset_set_attitude_and_the_bias_file(probe, processes, tmp_path):
    def set_(name, value):
        request = SetParameters.Request(
            parameters=[Parameter(name, value=value).to_parameter_msg()]
        )
        return probe.call(SetParameters, "/observer/set_parameters", request).results[0]

    attitudes, biases = (
        probe.listen(QuaternionStamped, "attitude"),
        probe.listen(Vector3Stamped, "gyro_bias"),
    )
    settings = {"bias_file": str(tmp_path / "bias.yaml")}
    process = processes.node(",".join(CORE), "-p", "k_r:=5", "-p", "k_gama:=1.0", **settings)
    probe.connect()
    assert (
        "waiting for usable IMU samples on imu/data_raw"
        in probe.diagnostics["/observer"]["message"]
    )
    assert "did you mean k_gamma" in processes.log(process)
    described = probe.call(
        DescribeParameters,
        "/observer/describe_parameters",
        DescribeParameters.Request(names=["k_r"]),
    )
    assert described.descriptors[0].floating_point_range[0].to_value == 1e4
    assert set_("k_r", 7).successful
    for name, value, words in (
        ("k_r", -1.0, "range"),
        ("k_r", "fast", "number"),
        ("gain_mode", "x", "riccati"),
        ("world_frame", "map", "read-only"),
    ):
        result = set_(name, value)
        assert not result.successful and words in result.reason
    probe.play([event for event in EVENTS if seconds(event) < 3])
    assert "k_r 7 is not above" in probe.status("/observer")["theorem 1"]
    process.send_signal(signal.SIGTERM)
    assert process.wait(20) == 0
    saved = read_bias(tmp_path / "bias.yaml")
    assert np.linalg.norm(saved - BIAS) < 0.01

    samples = [event for event in EVENTS if event.topic == IMU]
    processes.node("observer", "-r", "__node:=again", **settings)
    probe.await_nodes("/again")
    quat = so3.exp((0.0, 0.0, 1.0))
    probe.publisher("set_attitude", QuaternionStamped, 1).publish(
        QuaternionStamped(quaternion=BUILDER.geometry("Quaternion", quat))
    )
    probe.until(lambda: not probe.diagnostics["/again"]["lock"].startswith("no attitude"))
    probe.play(samples[:1])
    for topic in probe.heard:
        probe.await_stamp(topic, samples[0].data.stamp_ns)
    assert (
        so3.distance(read_attitude(attitudes[-1]), quat) < 1e-9 and biases[-1].vector.y == saved[1]
    )
    assert probe.call(Trigger, "/again/reset", Trigger.Request()).success
    probe.play(samples[1:5])
    assert "gravity on gravity_direction" in probe.status("/again")["message"]


@pytest.mark.parametrize(
    ("node", "argument", "words"),
    [
        ("observer", "k_r:=-1.0", "k_r must be from 0"),
        ("marker", "dictionary:=6X6", "no dictionary"),
        ("reference", "marker_map:=/no/such.yaml", "cannot be read"),
        ("gravity", "imu_topic:='a b'", "not a valid topic name"),
        (
            "gravity",
            "qos_overrides./imu/data_raw.subscription.reliability:=relaible",
            "best_effort",
        ),
        ("reference", "lever_arm:=[0,0.5,0]", "decimal point"),
    ],
)
def test_a_bad_parameter_stops_the_node_with_the_reason(node, argument, words, processes):
    process = processes.node(node, "-p", argument)
    assert process.wait(40) == 1 and words in processes.log(process)


def test_sigterm_ends_every_node_quietly(probe, processes):
    started = [
        processes.node(name, "--params-file", str(CONFIG / "default.yaml"))
        for name in ("marker", *CORE)
    ]
    started.append(processes.node("simulator", duration=0))
    probe.until(lambda: probe.diagnostics.get("/observer", {}).get("heading") == "observed")
    for _ in range(100):  # as when a terminal signals the whole group, and launch does so again
        for process in started:
            process.terminate()
        probe.spin(0.01)
    assert [process.wait(5) for process in started] == [0] * 5


def test_two_robots_share_a_mocap_and_a_taken_frame_is_left_alone(probe, processes):
    tf = probe.listen(TFMessage, "/tf")
    for namespace, extra in (
        ("left", {}),
        ("right", {"publish_bias_frame": False}),
        ("third", {"estimate_frame": "rig"}),
    ):
        processes.node(
            ",".join(CORE),
            "-r",
            f"__ns:=/{namespace}",
            imu_topic=f"/{IMU}",
            line_of_sight_topic=f"/{LINE_OF_SIGHT}",
            **extra,
        )
    probe.publisher(TF_STATIC, latched=True)
    for topic in (IMU, TF, LINE_OF_SIGHT):
        probe.publisher(topic, subscribers=6)
    probe.await_nodes("/left/observer", "/right/observer", "/third/observer")
    probe.play(
        [
            event
            for event in EVENTS
            if seconds(event) < 2 and (event.topic != IMU or seconds(event) > 0.3)
        ],
        0.5,
    )
    assert "set estimate_frame" in probe.status("/third/observer")["message"]
    assert "problem: frame_taken" not in probe.status("/left/observer")
    for child in ("left/so3_estimate", "right/so3_estimate"):
        last = frames(tf, child)[-1]
        assert np.degrees(so3.distance(last.quat_xyzw, SENSORS.truth(last.stamp_ns))) < 1.0
    assert frames(tf, "left/so3_estimate_bias") and not frames(tf, "right/so3_estimate_bias")
    stamps = [item.stamp_ns for item in frames(tf, "rig")]
    assert len(stamps) == len(set(stamps))


def test_points_with_a_lever_arm_stand_in_for_mocap(probe, processes, tmp_path):
    arm = (0.2, -0.1, 0.3)
    attitudes = probe.listen(QuaternionStamped, "attitude")
    processes.node(
        ",".join(CORE),
        "-p",
        "qos_overrides./uwb.subscription.reliability:=reliable",
        pose_topic="uwb",
        lever_arm=arm,
        marker_map=map_file(SENSORS, tmp_path, corners=False),
        camera_rotation_xyzw=QUAT_IMU_CAMERA,
    )
    points = probe.publisher("uwb", PointStamped, 2)
    assert {
        info.qos_profile.reliability for info in probe.node.get_subscriptions_info_by_topic("uwb")
    } == {ReliabilityPolicy.RELIABLE}
    probe.connect()
    events = drop(recording(duration=8.0)[1], TF_STATIC)
    for event in events:
        if event.topic == TF:
            rig = event.data[0]
            point = so3.subtract(rig.translation, so3.rotate(rig.quat_xyzw, arm))
            points.publish(
                PointStamped(
                    header=BUILDER.header(rig.stamp_ns, "world"),
                    point=BUILDER.geometry("Point", point),
                )
            )
            probe.spin(0.008)
        else:
            probe.play([event])
    probe.await_stamp("attitude", last_imu_stamp(events))
    assert attitude_error(SENSORS, attitudes[-1]) < 1.0  # With no lever arm it is about 8.


def test_every_topic_of_the_rviz_config_is_published_to_match(probe, processes):
    types = {"rviz_default_plugins/MarkerArray": MarkerArray, "rviz_default_plugins/Image": Image}
    for display in yaml.safe_load((CONFIG / "observer.rviz").read_text())["Visualization Manager"][
        "Displays"
    ]:
        if topic := display.get("Topic"):
            reliability, durability = (
                topic[f"{name} Policy"].upper().replace(" ", "_")
                for name in ("Reliability", "Durability")
            )
            qos = QoSProfile(
                depth=topic["Depth"],
                reliability=ReliabilityPolicy[reliability],
                durability=DurabilityPolicy[durability],
            )
            probe.listen(types[display["Class"]], topic["Value"], qos)
    processes.node(",".join((*CORE, "marker")))
    processes.node("simulator", duration=0)
    arrays, images = probe.heard["markers"], probe.heard["debug_image"]
    probe.until(lambda: len(images) > 40 and arrays and "locked" in arrays[-1].markers[-1].text)
    # rviz keeps what it has been sent, so the markers' own shapes may come only once a second.
    probe.until(lambda: {"markers", "marker ids"} <= {marker.ns for marker in arrays[-1].markers})
    markers = {marker.ns: marker for marker in arrays[-1].markers}
    assert set(markers) == {
        "estimate",
        "mocap",
        "bias",
        "reference rays",
        "measured rays",
        "markers",
        "marker ids",
        "status",
        "label",
        "path",
        "uncertainty",
    }
    ends = [markers[name].points[1] for name in ("reference rays", "measured rays")]
    assert (
        np.allclose(*([end.x, end.y, end.z] for end in ends), atol=0.05)
        and "yaw" in markers["status"].text
    )
    assert markers["status"].scale.x == pytest.approx(0.4 * markers["status"].scale.z)
    assert (images[-1].encoding, len(images[-1].data)) == ("bgr8", 640 * 480 * 3)


def test_bad_samples_are_counted_and_logged_once(probe, processes):
    process = processes.node("observer")
    probe.publisher(IMU, subscribers=1)
    probe.await_nodes("/observer")
    probe.play(
        list(
            change(
                drop(EVENTS, TF, TF_STATIC, LINE_OF_SIGHT)[:500],
                IMU,
                lambda s: s._replace(gyro=(np.nan,) * 3),
            )
        )
    )
    probe.until(lambda: probe.diagnostics["/observer"].get("problem: imu_not_finite") == "500")
    assert processes.log(process).count("imu_not_finite") == 1


def test_the_demo(tmp_path):
    command = [
        sys.executable,
        "-m",
        "so3_observer.cli",
        "demo",
        "--out",
        tmp_path,
        "-s",
        "duration:=4",
    ]
    printed = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=120
    ).stdout
    errors = [float(text) for text in re.findall(r"attitude error +([\d.]+) deg", printed)]
    assert (
        errors[0] > 178 and errors[-1] < 1.0 and (tmp_path / "report.html").stat().st_size > 50_000
    )


def test_a_broken_drawing_library_ends_nothing(probe, processes, tmp_path):
    (tmp_path / "tf_transformations.py").write_text("import numpy\nnumpy.float\n")
    arrays = probe.listen(MarkerArray, "markers")
    processes.node(",".join(CORE), env=os.environ | {"PYTHONPATH": str(tmp_path)})
    probe.connect()
    probe.play(EVENTS[:300])
    probe.until(lambda: arrays and "yaw" in arrays[-1].markers[-1].text)


def test_roll_pitch_and_yaw():
    quat = so3.multiply(so3.exp((0, 0, np.pi / 2)), so3.exp((np.pi / 6, 0, 0)))
    assert euler.describe(quat).replace("-0.0", "0.0") == "roll 30.0, pitch 0.0, yaw 90.0 deg"
