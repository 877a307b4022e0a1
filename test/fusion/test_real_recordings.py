"""Accuracy, honesty and calibration on the shared bags. The made group's sightings are made."""

from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest
import recordings
from recordings import CALIBRATED, GROUPS, is_honest, of_group

from so3_observer.bags.reader import Bag
from so3_observer.commands.calibrate import calibrate
from so3_observer.geometry import so3
from so3_observer.reports.assessment import HARMLESS

pytestmark = pytest.mark.long
REAL = GROUPS["real"]


@cache
def scored(shared, name, **options):
    result = recordings.run(shared / "bags", name, **options)
    return recordings.score(shared / "bags", name, result), result.pipeline


def group_of(shared, group, **options):
    scores, pipelines = zip(*(scored(shared, name, **options) for name in GROUPS[group]))
    for name, pipeline in zip(GROUPS[group], pipelines):  # That one has two tags swapped.
        assert set(pipeline.problems()) - HARMLESS == (
            {"suspect_marker"} if name == REAL[0] else set()
        ), name
    assert is_honest(of_group(scores))
    return of_group(scores)


@pytest.mark.parametrize(
    ("group", "options", "limit"),
    [
        ("real", {}, 0.96),
        ("made", {}, 0.222),
        ("real", {"gain_mode": "riccati"}, 0.70),
        ("made", {"gain_mode": "riccati"}, 0.204),
        ("drone", {}, 1.2),
        ("drone", {"maps": "centres"}, 2.5),
        ("stereo", {}, 0.35),
        ("stereo", {"maps": "centres"}, 0.35),
    ],
)
def test_with_positions(group, options, limit, shared):
    assert group_of(shared, group, **options).attitude <= limit


@pytest.mark.parametrize(
    ("group", "options", "limit", "metres"),
    [
        ("real", {}, 1.15, 0.055),
        ("made", {}, 0.44, 0.012),
        ("drone", {}, 1.7, 0.028),
        ("drone", CALIBRATED, 1.4, 0.016),
        ("stereo", {}, 0.79, 0.0085),
        ("stereo", CALIBRATED, 0.79, 0.0073),  # solvePnP scores 0.93 degrees and 7.3 mm.
    ],
)
def test_without_a_mocap(group, options, limit, metres, shared):
    score = group_of(shared, group, keep=recordings.without_mocap, **options)
    assert score.attitude <= limit and score.position <= metres


def test_a_mocap_that_drops_out_is_no_worse_than_none(shared):
    cut = group_of(shared, "stereo", keep=recordings.mocap_cut)
    assert cut.attitude <= 1.1 * group_of(shared, "stereo", keep=recordings.without_mocap).attitude


def test_two_cameras_are_no_worse_than_either(shared):
    both = scored(shared, "euroc-april-a")[0].attitude
    for frame in ("cam0_optical", "cam1_optical"):
        assert (
            both
            <= scored(shared, "euroc-april-a", keep=partial(recordings.one_camera, frame))[
                0
            ].attitude
        )


@pytest.mark.parametrize(
    ("name", "vqf"), list(zip(GROUPS["magnetometer"], (1.84, 0.98, 7.18, 6.66)))
)
def test_the_magnetometer_against_vqfs_published_scores(name, vqf, shared):
    score, pipeline = scored(shared, name, use_magnetometer=True)
    assert score.attitude <= 1.2 * vqf and set(pipeline.problems()) <= HARMLESS


@pytest.mark.parametrize("options", [{}, {"gain_mode": "riccati"}])
def test_the_bias_and_the_swapped_tags(options, shared):
    for name in ("V1_02_medium", "V2_02_medium"):
        true = np.loadtxt(shared / f"data/euroc/{name}/groundtruth.csv", delimiter=",")[-1, 11:14]
        bias = scored(shared, f"euroc-{name}", **options)[1].observer.filter.bias
        assert np.linalg.norm(bias - true - recordings.ADDED_BIAS) < 0.003
    assert scored(shared, REAL[0], **options)[1].observer.images.suspects() == [35, 36]


def test_replay_needs_no_options(shared, cli, tmp_path):
    cli("replay", shared / "bags" / REAL[1], "--out", tmp_path)
    rows = np.loadtxt(tmp_path / "estimate.csv", delimiter=",", skiprows=1)
    score = recordings.score(shared / "bags", REAL[1], recordings.Result(rows[:, 0], rows[:, 1:5]))
    assert score.attitude == pytest.approx(scored(shared, REAL[1])[0].attitude, rel=0.01)


def test_the_real_late_camera_is_calibrated(shared):
    late = f"{REAL[0]}-late-camera"
    _, values = calibrate(shared / "bags" / late, {})
    assert values["camera_time_offset"] == pytest.approx(-0.0956, abs=0.015)
    assert scored(shared, late, **values)[0].attitude <= 1.2 * scored(shared, REAL[0])[0].attitude


def recovered(shared, name, error_deg):
    """Calibrate from a wrong mounting and late stamps; return the error and sigma in degrees."""

    def spoilt(bag, *arguments, original=Bag.messages):
        for topic, time_ns, message in original(bag, *arguments):
            if topic == "/line_of_sight":
                message = message._replace(stamp_ns=message.stamp_ns + 40_000_000)
            yield topic, time_ns, message

    with Bag(shared / "bags" / name) as bag:
        links = next(bag.messages(["/tf_static"]))[2]
    true = next(link.quat_xyzw for link in links if link.child == "camera_optical")
    wrong = so3.multiply(so3.exp(so3.scaled(so3.unit((1, 2, -1)), np.radians(error_deg))), true)
    with patch.object(Bag, "messages", spoilt):
        summary, values = calibrate(shared / "bags" / name, {"camera_rotation_xyzw": wrong})
    sigma = float(summary.facts["camera_rotation_xyzw"].split()[-2])
    return np.degrees(so3.distance(values["camera_rotation_xyzw"], true)), sigma, values


@pytest.mark.parametrize(
    ("name", "error_deg", "limit"), [("tumvi-room4", 5, 0.2), ("euroc-V1_02_medium", 90, 0.25)]
)
def test_a_wrong_mounting_and_a_late_camera_are_recovered(name, error_deg, limit, shared):
    """EuRoC's truth is itself 0.1 to 0.4 degrees from the gyro's axes."""
    error, sigma, values = recovered(shared, name, error_deg)
    assert error < limit and error < 3.0 * sigma < 0.6
    assert values["camera_time_offset"] == pytest.approx(-0.04, abs=0.002)
    assert values["mocap_time_offset"] == pytest.approx(0.0, abs=0.002)
