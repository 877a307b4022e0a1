"""Gazebo's lively drive through the warehouse, from its images. Its camera is 1.76 degrees off."""

import pytest
from plain_filter import with_plain_filter
from recordings import read_events, run_on
from warehouse import WHEELS, score_drive, truth_in

from so3_observer.bags.trajectory import TruthFile
from so3_observer.parameters.parameter_files import read_parameters
from so3_observer.storage.marker_map import read_marker_map

pytestmark = pytest.mark.long


@pytest.fixture
def drive(shared):
    folder = shared / "warehouse/other"
    return folder, read_events(folder, {"odometry_topic": "/odom"})


def test_on_the_true_map_beside_a_plain_filter_that_is_handed_its_start(drive):
    folder, events = drive
    path, truth = folder / "true_map.yaml", TruthFile(folder / "truth.tum")
    ours = score_drive(run_on(events, {"marker_map": str(path), "odometry_topic": "/odom"}), truth)
    assert ours.attitude < 0.8 and ours.position_90 < 0.08
    assert ours.beyond <= 0.05 and ours.position_beyond <= 0.05
    plain = score_drive(with_plain_filter(events, read_marker_map(path), truth), truth)
    assert ours.attitude < 2.0 * plain.attitude and ours.position_90 < 1.5 * plain.position_90


def test_on_a_later_day_the_markers_that_have_moved_are_named(shared):
    """Marker 3 hangs 25 cm further on, and marker 5 is turned by 10 degrees."""
    folder, first_map = shared / "warehouse/day2", shared / "warehouse/survey/true_map.yaml"
    given = {"marker_map": str(first_map), "odometry_topic": "/odom"}
    result = run_on(read_events(folder, {"odometry_topic": "/odom"}), given)
    score = score_drive(result, TruthFile(folder / "truth.tum"))
    assert score.attitude < 1.5 and score.position_90 < 0.12 and score.position_beyond <= 0.05
    assert result.pipeline.observer.images.suspects() in ([3], [3, 5])
    assert result.pipeline.status()["suspect markers"].startswith("3 (0.2")


def test_on_another_drives_survey_and_rig(drive, shared, cli, tmp_path):
    folder, events = drive
    out, rig = tmp_path / "map.yaml", tmp_path / "rig.yaml"
    words = ("--size", 0.16, *WHEELS, "--out", out, "--calibrate", rig)
    cli("survey", shared / "warehouse/survey", *words)
    true = read_marker_map(folder / "true_map.yaml")
    truth = truth_in(read_marker_map(out), true, folder, tmp_path)
    score = score_drive(run_on(events, read_parameters(rig)), truth)
    assert score.attitude < 0.8 and score.position_90 < 0.1
    assert score.beyond <= 0.05 and score.position_beyond <= 0.05
