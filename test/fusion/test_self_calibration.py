"""A cheap camera calibrates itself, and the covariance covers the map's errors. All simulated."""

import numpy as np
import pytest
from simulated import Run, change, map_file, recording, seconds, taped_map

from so3_observer.geometry import so3
from so3_observer.parameters.parameter_files import read_parameters
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, QUAT_IMU_CAMERA, TF_STATIC

ROOM = {
    "room": True,
    "markers": 24,
    "mocap": False,
    "duration": 25.0,
    "imu_rate": 100.0,
    "camera_rate": 15.0,
}
WEBCAM = ROOM | {
    "mounting_error": 0.035,
    "camera_delay": 0.03,
    "readout_time": 0.025,
    "motion": 2.0,
}


def learnt(run):
    return {item.parameter: item for item in run.pipeline.observer.images.calibrations()}


def test_a_webcam_is_calibrated_and_named(tmp_path):
    sensors, events = recording(**WEBCAM)
    run, off = (
        Run(sensors, events, marker_map=map_file(sensors, tmp_path), self_calibrate=on)
        for on in (True, False)
    )
    values = {name: item.value for name, item in learnt(run).items()}
    assert values["camera_time_offset"] == pytest.approx(-0.03, abs=0.002)
    assert values["camera_readout_time"] == pytest.approx(0.025, abs=0.004)
    assert np.degrees(so3.distance(values["camera_rotation_xyzw"], QUAT_IMU_CAMERA)) < 0.4
    assert run.score(10) < 0.5 < 1.5 < off.score(10) and set(run.problems) == {
        "calibration_differs"
    }
    assert "set camera_time_offset:=-0.0" in run.problems["calibration_differs"]
    assert "readout time +2" in run.pipeline.status()["calibration: camera_optical"]


def test_replay_writes_a_warm_start(cli, bag_of, tmp_path):
    sensors, events = recording(**WEBCAM)
    bag, rig = bag_of(events), tmp_path / "rig.yaml"
    given = (
        "--out",
        tmp_path / "out",
        "--no-report",
        "-p",
        f"marker_map:={map_file(sensors, tmp_path)}",
    )
    assert "calibration: camera_optical" in cli("replay", bag, *given, "--write-calibration", rig)
    warm = Run(sensors, events, **read_parameters(rig))
    assert warm.problems == {} and warm.score(5) < 0.5
    rows = np.genfromtxt(tmp_path / "out/estimate.csv", delimiter=",", names=True)
    assert 0.001 < rows["sigma_px"][-1] < 0.05
    assert "is an input" in cli(
        "replay", bag, *given, "--params", rig, "--write-calibration", rig, code=1
    )


@pytest.mark.parametrize("joins", [0.0, 15.0])
def test_a_second_camera_is_corrected_by_the_first(joins, tmp_path):
    sensors, events = recording(**ROOM | {"rear_camera": True})
    askew = so3.exp((0.03, -0.04, 0.03))
    events = change(events, LINE_OF_SIGHT, lambda s: None if "rear" in s.frame else s, end=joins)
    events = change(
        events,
        TF_STATIC,
        lambda links: [
            *links[:2],
            links[2]._replace(quat_xyzw=so3.multiply(askew, links[2].quat_xyzw)),
        ],
    )
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    assert run.score(10) < 0.4 and set(run.problems) == {"calibration_differs", "cameras_disagree"}
    assert "rear_optical" in run.problems["calibration_differs"]
    assert "'camera_optical'" not in run.problems["calibration_differs"]


def test_a_calibrated_camera_loses_nothing_to_self_calibration(tmp_path):
    sensors, events = recording(**ROOM | {"duration": 12.0})
    default, calibrated, off = (
        Run(sensors, events, marker_map=map_file(sensors, tmp_path), **given).score(2.0)
        for given in (
            {},
            {"cameras.camera_optical.camera_rotation_sigma": 1e-3},
            {"self_calibrate": False},
        )
    )
    assert calibrated < 1.1 * off and calibrated < 0.8 * default


def test_the_papers_law_takes_the_readout_time_as_given():
    sensors, events = recording(markers=24, motion=4.0, readout_time=0.06, duration=10.0)
    given, ignored = (Run(sensors, events, camera_readout_time=time) for time in (0.06, 0.0))
    noises = [run.pipeline.observer.filter.gate.variance for run in (given, ignored)]
    assert (
        noises[0] < 0.5 * noises[1] and "calibration: camera_optical" not in given.pipeline.status()
    )


@pytest.mark.parametrize(
    "scene",
    [
        {"markers": 4, "motion": 0.0},
        {"markers": 1, "motion": 0.0, "marker_size": 0.5},
        {"robot": "differential", "markers": 8},
    ],
    ids=["parked", "one marker", "only yaws"],
)
def test_what_the_motion_does_not_determine_stays(scene, tmp_path):
    """benchmarks/consistency.py does the same for an hour."""
    sensors, events = recording(
        **ROOM | {"room": False, "duration": 60.0, "camera_rate": 10.0} | scene
    )
    run = Run(
        sensors,
        events,
        marker_map=map_file(sensors, tmp_path),
        odometry_topic="odom" * ("robot" in scene),
    )
    values = {name: item.value for name, item in learnt(run).items()}
    assert np.degrees(so3.distance(values["camera_rotation_xyzw"], QUAT_IMU_CAMERA)) < 0.2
    assert abs(values["camera_time_offset"]) < 0.004 and abs(values["camera_readout_time"]) < 0.004
    assert so3.norm(values["camera_position"]) < 0.005 and run.problems == {}


def test_a_long_rest_moves_neither_the_mounting_nor_the_maps_scale(tmp_path):
    slow = {"imu_rate": 50.0, "camera_rate": 5.0, "duration": 300.0}
    sensors, events = recording(markers=4, motion=0.0, mocap=False, **slow)
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    assert run.score(200.0) < 0.5 and np.median(run.misses[run.times > 200.0]) < 0.03
    assert run.problems == {}


@pytest.mark.parametrize("stated", [{}, {"sigma": 0.02}])
def test_a_maps_errors_do_not_average_away(stated, tmp_path):
    means = []
    for seed in range(3):
        sensors, events = recording(**ROOM | {"seed": seed, "duration": 15.0})
        run = Run(sensors, events, marker_map=taped_map(sensors, tmp_path, 0.02, seed, **stated))
        assert run.problems == {}
        means.append(run.mean_nees())
    assert np.all(np.abs(np.mean(means, axis=0) - 3.5) < 3.0), means


def test_the_state_does_not_grow_with_the_map(tmp_path):
    sensors, events = recording(**ROOM | {"markers": 48, "duration": 18.0})
    filter_ = Run(sensors, events, marker_map=map_file(sensors, tmp_path)).pipeline.observer.filter
    assert len(filter_.gate.markers) > 40 and len(filter_.state.covariance) < 110


@pytest.mark.parametrize("mocap", [True, False])
def test_late_pictures_leave_the_covariance_honest(mocap, tmp_path):
    sensors, events = recording(**ROOM | {"mocap": mocap})
    late = [
        event._replace(arrival_ns=event.arrival_ns + 8 * 10**8)
        if event.topic == LINE_OF_SIGHT
        else event
        for event in events
    ]
    run = Run(sensors, sorted(late, key=seconds), marker_map=map_file(sensors, tmp_path))
    assert max(run.mean_nees(8)[: 2 - mocap]) < 5.0 and run.score(8) < 0.6


@pytest.mark.parametrize("mocap", [True, False])
def test_the_accelerometers_bias_stays_in_the_tilts_sigma(mocap, tmp_path):
    sensors, events = recording(
        markers=6, mocap=mocap, motion=0.0, duration=60.0, imu_rate=50.0, mocap_rate=20.0
    )
    events = change(
        events, IMU, lambda s: s._replace(acceleration=so3.add(s.acceleration, (0.1, 0, 0)))
    )
    events = change(events, LINE_OF_SIGHT, lambda _: None, 0.3)
    run = Run(sensors, events, marker_map=map_file(sensors, tmp_path))
    sigma = np.degrees(run.estimates[-1].covariance[4] ** 0.5)
    assert run.worst_tilt(55) < 2.0 * sigma < 2.0


def test_max_position_sigma_changes_only_what_is_published(tmp_path):
    sensors, events = recording(**ROOM | {"duration": 12.0})
    events = list(change(events, LINE_OF_SIGHT, lambda _: None, 5, 9))
    wide, narrow = (
        Run(sensors, events, marker_map=map_file(sensors, tmp_path), max_position_sigma=sigma)
        for sigma in (5.0, 0.005)
    )
    assert np.array_equal(wide.quats, narrow.quats) and np.isnan(narrow.misses).all()
