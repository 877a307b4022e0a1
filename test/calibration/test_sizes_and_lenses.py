"""A wrong size or CameraInfo is named, and the lens is found from the pictures."""

import numpy as np
import pytest
from recordings import alignment
from simulated import change, drop, map_file, recording

from so3_observer.geometry import batch
from so3_observer.parameters.parameter_files import read_parameters
from so3_observer.simulation.sensors import CAMERA_INFO, LINE_OF_SIGHT
from so3_observer.storage.marker_map import read_marker_map
from so3_observer.vision.calibration import read_calibration

WALK = {"room": True, "markers": 16, "duration": 20.0, "imu_rate": 100.0, "camera_rate": 10.0}
WAVING = {"markers": 12, "motion": 2.5, "duration": 12.0, "imu_rate": 100.0, "camera_rate": 6.0}


@pytest.mark.parametrize(
    ("sizes", "words"),
    [(["0.45"], "the markers' size is 0.2"), (["0.25", "7=0.32"], "marker 7 has a size of 0.2")],
)
def test_a_wrong_size_is_named_and_not_absorbed(sizes, words, cli, bag_of, tmp_path):
    sensors, events = recording(**WALK, mocap=False)
    printed = cli("survey", bag_of(events), "--size", *sizes, "--out", tmp_path / "map.yaml")
    assert words in printed and printed.count("is --size right") == 1 and "Not good" in printed
    found = read_marker_map(tmp_path / "map.yaml")
    assert found[7].size == pytest.approx(0.25, rel=0.03)
    assert alignment(found, sensors.scene.marker_map())[2] < 0.06


def test_a_lens_that_does_not_fit_is_named_and_no_rig_is_written(cli, bag_of, tmp_path):
    def bent(rays):  # as by a barrel distortion that CameraInfo leaves out
        flat = np.array(rays) / np.array(rays)[..., 2:]
        flat[..., :2] *= 1.0 - 0.1 * np.sum(flat[..., :2] ** 2, axis=-1, keepdims=True)
        return batch.unit(flat).tolist()

    def through_that_lens(seen):
        corners = {id_: bent(rays) for id_, rays in seen.corners.items()}
        return seen._replace(vectors={i: bent(r) for i, r in seen.vectors.items()}, corners=corners)

    events = change(recording(**WALK, mocap=False)[1], LINE_OF_SIGHT, through_that_lens)
    files = ("--out", tmp_path / "map.yaml", "--calibrate", tmp_path / "rig.yaml")
    printed = cli("survey", bag_of(events), "--size", 0.25, *files, code=1)
    assert "intrinsics" in printed and not list(tmp_path.glob("*.yaml"))


@pytest.mark.parametrize("command", ["survey", "calibrate"])
def test_a_pinhole_lens_is_found_with_no_camera_info(command, cli, bag_of, tmp_path):
    sensors, events = recording(**WAVING, mocap=False, render=True)
    bag, lens, rig = (
        bag_of(drop(events, CAMERA_INFO)),
        tmp_path / "lens.yaml",
        tmp_path / "rig.yaml",
    )
    words = ("--out", rig, "-p", f"marker_map:={map_file(sensors, tmp_path)}")
    if command == "survey":
        words = ("--size", 0.25, "--out", tmp_path / "found.yaml", "--calibrate", rig)
    cli(command, bag, "--intrinsics", lens, *words)
    assert np.allclose(read_calibration(lens).K, sensors.scene.camera.K, atol=3.0)
    assert read_parameters(rig)["calibration_file"] == str(lens)
    assert "Good: " in cli("check", bag, "--params", rig)


def test_the_lens_file_overwrites_nothing_else(cli, bag_of, tmp_path):
    bag, out = bag_of(recording(duration=1.0)[1]), tmp_path / "map.yaml"
    words = ("survey", bag, "--size", 0.2, "--out", out)
    assert "a name of its own" in cli(*words, "--intrinsics", out, code=1)
    assert "goes with --intrinsics" in cli(*words, "--lens", "fisheye", code=1)
    (notes := tmp_path / "notes.yaml").write_text("shopping: [paper]")
    cli(*words, "--intrinsics", notes, code=1)
    assert notes.read_text() == "shopping: [paper]"


@pytest.mark.long
def test_the_shared_wrong_size(shared, cli, tmp_path):
    bag, out = shared / "faults/survey-wrong-size", tmp_path / "map.yaml"
    assert "is --size right" in cli("survey", bag, "--size", 0.36, "--out", out)
    assert all(m.size == pytest.approx(0.2, rel=0.03) for m in read_marker_map(out).values())


@pytest.mark.long
def test_the_real_fisheye(shared, cli, tmp_path):
    """With --intrinsics, CameraInfo is not read. The figures are those that TUM VI publishes."""
    given = ("-p", "dictionary:=DICT_APRILTAG_36h11", "-p", "border_bits:=2")
    files = ("--out", tmp_path / "map.yaml", "--intrinsics", tmp_path / "lens.yaml")
    cli("survey", shared / "field/tumvi-board", "--size", 0.088, *files, *given)
    found = np.ravel(read_calibration(tmp_path / "lens.yaml").K)[[0, 4, 2, 5]]
    assert found == pytest.approx((190.98, 190.97, 254.93, 256.90), abs=1.5)
