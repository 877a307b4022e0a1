"""What the batch fit makes of a whole drive: the map through gaps, the rig, the best path."""

import numpy as np
import pytest
import recordings
from recordings import alignment
from simulated import drop, figure, map_file, recording

from so3_observer.commands.calibrate import calibrate
from so3_observer.geometry import so3
from so3_observer.parameters.parameter_files import read_parameters
from so3_observer.reports.trace import error_vectors
from so3_observer.simulation.sensors import LINE_OF_SIGHT, QUAT_IMU_CAMERA, START_NS
from so3_observer.storage.marker_map import read_marker_map

DRIVE = {"robot": "differential", "markers": 5, "duration": 80.0}
DRIVE |= {"imu_rate": 50.0, "camera_rate": 8.0, "gyro_bias": (0.01, -0.02, 0.01)}
WHEELS = ("-p", "odometry_topic:=/odom")


def errors_and_sigmas(found, true):
    rotation, shift, _ = alignment(found, true)
    misses = [rotation @ found[id_].position + shift - true[id_].position for id_ in found]
    assert np.degrees(np.arccos(min(rotation[2, 2], 1.0))) < 1.5
    return np.linalg.norm(misses, axis=1), np.array([item.sigma for item in found.values()])


def test_markers_that_never_share_a_picture_are_joined_by_the_wheels(cli, bag_of, tmp_path):
    sensors, events = recording(**DRIVE)
    assert max(len(e.data.vectors) for e in events if e.topic == LINE_OF_SIGHT) == 1
    out = tmp_path / "map.yaml"
    printed = cli("survey", bag_of(events), "--size", 0.25, "--out", out, *WHEELS)
    assert "Good: " in printed and "warning" not in printed
    misses, sigmas = errors_and_sigmas(read_marker_map(out), sensors.scene.marker_map())
    assert len(misses) == 5 and misses.max() < 0.08 and (misses < 4.0 * sigmas).all()


def test_the_imu_alone_bridges_short_gaps_honestly(cli, bag_of, tmp_path):
    sensors, events = recording(**DRIVE)
    out = tmp_path / "map.yaml"
    assert "odometry_topic:=/odom" in cli("survey", bag_of(events), "--size", 0.25, "--out", out)
    misses, sigmas = errors_and_sigmas(read_marker_map(out), sensors.scene.marker_map())
    assert len(misses) == 5 and (misses < 4.0 * sigmas).all()


def test_a_cart_gets_only_what_its_motion_determines(cli, bag_of, tmp_path):
    bag = bag_of(recording(**DRIVE, lever_arm=(0.1, 0.0, 0.05))[1])
    out, rig = tmp_path / "map.yaml", tmp_path / "rig.yaml"
    printed = cli("survey", bag, "--size", 0.25, "--out", out, "--calibrate", rig, *WHEELS)
    values = read_parameters(rig)
    assert "gyro_matrix" not in values and "camera_position" not in values
    assert abs(values.get("camera_time_offset", 0.0)) < 0.01 and "they read +2." in printed
    quat = values.get("camera_rotation_xyzw", QUAT_IMU_CAMERA)
    assert np.degrees(so3.distance(quat, QUAT_IMU_CAMERA)) < 1.0


def test_a_gentle_drive_with_no_mounting_asks_for_one(cli, bag_of, tmp_path):
    bag = bag_of(recording(**DRIVE | {"duration": 40.0}, mounting=False)[1])
    files = ("--out", tmp_path / "map.yaml", "--calibrate", tmp_path / "rig.yaml")
    assert "give a rough one" in cli("survey", bag, "--size", 0.25, *files, *WHEELS, code=1)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_mountings_sigma_covers_its_error(seed, bag_of, tmp_path):
    scene = {"markers": 6, "duration": 15.0, "imu_rate": 100.0, "camera_rate": 15.0, "motion": 2.0}
    sensors, events = recording(**scene, seed=seed, mocap=False, mounting=False)
    summary, values = calibrate(bag_of(events), {"marker_map": map_file(sensors, tmp_path)})
    error = np.degrees(so3.distance(values["camera_rotation_xyzw"], QUAT_IMU_CAMERA))
    sigma = figure(summary.facts["camera_rotation_xyzw"], "+-")
    assert error < 3.5 * sigma and sigma < 0.3


def smoothed(cli, bag, folder, *words):
    printed = cli("replay", bag, "--smooth", "--out", folder, *words)
    live, best = (recordings.from_csv(folder / f"{name}.csv") for name in ("estimate", "smoothed"))
    assert (live.stamps_ns == best.stamps_ns).all() and "smoothed path" in printed
    return live, best


def misses(sensors, result):
    times = (result.stamps_ns - START_NS) / 1e9
    later = times > 8.0
    turns = error_vectors(result.quats, sensors.scene.attitude(times))
    shifts = result.positions - sensors.scene.position(times)
    return turns[later], shifts[later], result.sigmas[later], result.position_sigmas[later]


def test_the_smoothed_path_is_better_than_the_live_one_and_honest(cli, bag_of, tmp_path):
    sensors, events = recording(**DRIVE | {"robot": "skid_steer", "markers": 3})
    given = ("-p", f"marker_map:={map_file(sensors, tmp_path)}", *WHEELS)
    live, best = (
        misses(sensors, item) for item in smoothed(cli, bag_of(events), tmp_path / "out", *given)
    )
    for kind in (0, 1):
        assert np.linalg.norm(best[kind]) < 0.8 * np.linalg.norm(live[kind])
        assert np.mean(np.abs(best[kind]) > 3.0 * best[kind + 2]) < 0.05
    page = (tmp_path / "out/report.html").read_text()
    assert "What was calibrated" in page and "Three sigma of the position" in page
    assert "without markers" in page


def test_a_rig_under_a_mocap_is_smoothed_too(cli, bag_of, tmp_path):
    sensors, events = recording(markers=4, imu_rate=100.0, camera_rate=15.0)
    best = misses(sensors, smoothed(cli, bag_of(events), tmp_path / "out", "--no-report")[1])
    assert np.degrees(np.abs(best[0]).max()) < 0.4 and np.abs(best[1]).max() < 0.01


def test_with_no_markers_there_is_no_smoothed_path_and_it_says_so(cli, bag_of, tmp_path):
    events = drop(recording(duration=4.0, mocap=False)[1], LINE_OF_SIGHT)
    printed = cli("replay", bag_of(events), "--smooth", "--no-report", "--out", tmp_path / "out")
    assert "there is no smoothed path" in printed and "Not good" in printed
    assert (tmp_path / "out/estimate.csv").exists() and not (tmp_path / "out/smoothed.csv").exists()


@pytest.mark.long
@pytest.mark.parametrize(("name", "metres"), [("corridor-0", 0.08), ("husky-even05", 0.15)])
def test_the_shared_drives(name, metres, shared, cli, tmp_path):
    true = read_marker_map(shared / f"sparse/{name}.map.yaml")
    size, out = next(iter(true.values())).size, tmp_path / "map.yaml"
    assert "Good: " in cli(
        "survey", shared / "sparse" / name, "--size", size, "--out", out, *WHEELS
    )
    errors, sigmas = errors_and_sigmas(read_marker_map(out), true)
    assert np.sqrt(np.mean(errors**2)) < metres and (errors < 4.0 * sigmas).all()


@pytest.mark.long
def test_the_real_building(shared, cli, tmp_path):
    theirs, out = read_marker_map(shared / "field/tagslam-building.map.yaml"), tmp_path / "map.yaml"
    sizes = [f"{id_}={item.size}" for id_, item in theirs.items()]
    cli("survey", shared / "field/tagslam-building", "--size", 0.16, *sizes, "--out", out)
    found = {id_: item for id_, item in read_marker_map(out).items() if id_ in theirs}
    assert len(found) >= 45 and alignment(found, theirs)[2] < 0.15


@pytest.mark.long
def test_the_shared_cart_keeps_its_sound_values(shared):
    parameters = {"marker_map": str(shared / "faults/cart-calibrate.map.yaml")}
    _, values = calibrate(shared / "faults/cart-calibrate", parameters)
    assert "gyro_matrix" not in values and abs(values.get("camera_time_offset", 0.0)) < 0.005
