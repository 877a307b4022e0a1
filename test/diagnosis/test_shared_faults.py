"""The shared bags of faults, which are simulated, and the rover, which is real."""

import numpy as np
import pytest

from so3_observer.bags.playback import Playback
from so3_observer.bags.reader import Bag
from so3_observer.bags.trajectory import TruthFile
from so3_observer.reports.assessment import HARMLESS, ranked_causes
from so3_observer.reports.trace import error_angles
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import read_marker_map

pytestmark = pytest.mark.long
WHEELS = {"odometry_topic": "/odom", "world_frame": "map", "base_frame": "base_link"}
DETECTIONS = {"detections_topic": "/detections", "camera_info_topic": "/camera/camera_info"}


def replayed(bag_path, **parameters):
    if (map_ := bag_path.with_name(f"{bag_path.name}.map.yaml")).exists():
        parameters["marker_map"] = str(map_)
    with Bag(bag_path) as bag:
        playback = Playback(bag, parameters)
        pipeline = Pipeline(playback.parameters)
        estimates = list(playback.run(pipeline))
    return pipeline, [item for item in estimates if item.stamp_ns > estimates[0].stamp_ns + 5e9]


def errors(bag_path, estimates):
    """Return the attitude's in degrees, and the position's on each axis."""
    truth = TruthFile(bag_path.with_name(f"{bag_path.name}.truth.tum"))
    stamps = np.array([item.stamp_ns for item in estimates])
    places = np.array([item.position or (np.nan,) * 3 for item in estimates])
    angles = error_angles(np.array([item.quat_xyzw for item in estimates]), truth(stamps))
    return np.degrees(angles), places - truth.positions(stamps)


@pytest.mark.parametrize(
    ("name", "parameters", "degrees", "metres", "noted"),
    [
        ("stray-ids", {}, 0.5, None, None),
        ("imu-stamp-ahead", {}, 0.5, 0.02, "imu_out_of_order"),
        (
            "ekf-map-to-odom",
            {"world_frame": "map", "base_frame": "base_link"},
            1.0,
            0.05,
            "position_set_aside",
        ),
        ("pose-of-tf-child", {"pose_topic": "/mocap/odom"}, 0.5, 0.02, None),
        ("focus-moved", {}, 0.5, 0.03, "calibration_differs"),
        (
            "lever-left-out",
            {"camera_rotation_xyzw": (-0.5, 0.5, -0.5, 0.5)},
            0.5,
            0.1,
            "calibration_differs",
        ),
        ("parked-one-marker", {}, 5.0, 0.15, None),
        ("phantom-ids", {}, 0.5, 0.02, "phantom_ids"),
        ("raw-detections", DETECTIONS | {"detections_rectified": False}, 0.5, 0.02, None),
        ("map-half-turn", {"marker_axes": "-x,-y,z"}, 0.5, 0.02, None),
        ("rtk-float", {"pose_topic": "/gps/pose", "body_frame": "rig"}, 2.0, None, None),
        ("gyro-spikes", {}, 2.0, None, "imu_spike"),
        ("creep-reads-zero", WHEELS, 1.0, 0.05, "odometry_slip"),
        ("imu-alternating-zeros", WHEELS, 1.0, 0.1, "imu_alternates"),
    ],
)
def test_the_right_result_with_no_blame(name, parameters, degrees, metres, noted, shared):
    pipeline, estimates = replayed(shared / "faults" / name, **parameters)
    angles, offsets = errors(shared / "faults" / name, estimates)
    assert np.nanmax(angles) < degrees * 2 and np.nanpercentile(angles, 90) < degrees
    assert not metres or np.nanpercentile(np.linalg.norm(offsets, axis=1), 90) < metres
    assert ranked_causes(pipeline) == [] and (not noted or noted in pipeline.problems())


@pytest.mark.parametrize(
    ("name", "parameters", "cause", "words"),
    [
        ("map-half-turn", {}, "marker_axes", "marker_axes:=-x,-y,z"),
        ("raw-detections", DETECTIONS, "camera_model", "detections_rectified:=false"),
        ("mag-axes", {"use_magnetometer": True}, "magnetometer_axes", "y, x, -z"),
        ("accel-clipped", {}, "acceleration_clipped", "4.0 g"),
        ("gyro-scale-12pct", {}, "gyro_scale", "reads 0.8"),
        ("mount-blamed-on-world", {}, "mounting_wrong", "90 degrees"),
        ("frozen-image", {}, "camera_frozen", "frozen"),
        ("gazebo-camera-info", {}, "camera_model", "320 x 240"),
        ("second-camera-turned", {}, "cameras_disagree", "'rear'"),
        ("wheels-half", WHEELS, "odometry_scale", "reads 0.5"),
        ("wheels-reversed", WHEELS, "odometry_scale", "sign is reversed"),
        ("odometry-late", WHEELS, "odometry_lag", "0.40 s late"),
        ("odometry-two-publishers", WHEELS, "odometry_publishers", "two publishers"),
        ("imu-turned-on-base", WHEELS, "imu_mounting", "about the vertical"),
    ],
)
def test_the_cause_comes_first(name, parameters, cause, words, shared):
    pipeline, estimates = replayed(shared / "faults" / name, **parameters)
    assert ranked_causes(pipeline)[0] == cause and words in pipeline.problems()[cause].text
    angles, offsets = errors(shared / "faults" / name, estimates)
    if name == "accel-clipped":
        sigmas = np.sqrt([item.position_variances for item in estimates])
        assert np.mean((np.abs(offsets) > 3.0 * sigmas + 0.01).any(axis=1)) < 0.05
    if parameters is WHEELS:
        assert pipeline.status()["suspect markers"] == "none"
        assert "calibration_differs" not in pipeline.problems()
    if name == "mag-axes":
        assert estimates[-1].covariance[8] > 1.0
    if name == "map-half-turn":
        assert np.nanmax(angles[len(angles) // 2 :]) < 0.5


def test_a_start_face_on_is_honest_and_gets_no_advice(shared):
    bag = shared / "faults/start-face-on"
    pipeline, estimates = replayed(bag, odometry_topic="/odom", world_frame="map")
    angles, _ = errors(bag, estimates)
    sigmas = np.degrees([sum(item.covariance[::4]) ** 0.5 for item in estimates])
    assert not (angles > 3.0 * sigmas).any() and np.nanmax(angles) < 3.0
    assert not pipeline.problems()


def test_absurd_odometry_is_dropped_and_counted(shared):
    bag = shared / "faults/odometry-absurd"
    pipeline, estimates = replayed(bag, marker_map=str(next(bag.glob("*map*"))), **WHEELS)
    assert pipeline.problems()["odometry_invalid"].count == 1
    assert np.isfinite([(*item.quat_xyzw, *item.position) for item in estimates]).all()


def test_a_survey_names_reversed_wheels_and_no_calibration_hides_a_turned_imu(
    shared, cli, tmp_path
):
    words = ("--size", 0.2, "-p", "odometry_topic:=/odom", "--out", tmp_path / "map.yaml")
    last = cli("survey", shared / "faults/wheels-reversed", *words).splitlines()[-1]
    assert last.startswith("Not good") and "sign is reversed" in last
    words += ("--calibrate", tmp_path / "rig.yaml")
    printed = cli("survey", shared / "faults/imu-turned-on-base", *words, code=1)
    assert "the IMU is turned" in printed and not (tmp_path / "rig.yaml").exists()


def test_survey_and_check_agree_on_a_real_walk(shared, cli, tmp_path):
    bag, map_ = shared / "field/tagslam-odometry", tmp_path / "map.yaml"
    words = ("-p", "odometry_topic:=/odom", "-p", "detections_topic:=/detections")
    raw, given = ("-p", "detections_rectified:=false"), ("-p", f"marker_map:={map_}")
    for printed in (
        cli("survey", bag, "--size", 0.15, *words, *raw, "--out", map_),
        cli("check", bag, *words, *raw, *given),
    ):
        assert printed.splitlines()[-1].startswith("Good")
    printed = cli("check", bag, *words, *given, code=1)
    assert "detections_rectified:=false" in printed.splitlines()[-1]
    assert "suspect markers:" not in printed


def test_the_rover_gets_no_blame_for_its_noise(shared):
    """Its boxes are no corners, and drive the focal length 36% off, which is a finding."""
    pipeline, _ = replayed(shared / "field/rover")
    causes = ("gyro_scale", "calibration_implausible")
    assert ranked_causes(pipeline)[0] in causes
    assert set(pipeline.problems()) - HARMLESS <= {*causes, "pose_contradicted"}


def test_a_survey_keeps_the_real_markers_among_false_ids(shared, cli, tmp_path):
    true = read_marker_map(shared / "faults/phantom-ids.map.yaml")
    printed = cli(
        "survey",
        shared / "faults/phantom-ids",
        "--size",
        true[1].size,
        "--out",
        tmp_path / "map.yaml",
    )
    assert "false id" in printed and set(read_marker_map(tmp_path / "map.yaml")) == set(true)
