"""Accuracy and calibration on the shared bags. Only STAR-loc's sightings are real, not made."""

from functools import cache

import numpy as np
import pytest

from so3_observer.bags.playback import Playback
from so3_observer.bags.reader import Bag
from so3_observer.bags.trajectory import TruthFile
from so3_observer.calibration.mocap_fit import calibrate
from so3_observer.geometry import so3
from so3_observer.reports.trace import Trace
from so3_observer.stages.pipeline import Pipeline

REAL = ("starloc-loop-2d_s1", "starloc-loop-2d-fast_s3", "starloc-loop-3d_s5")
MADE = (
    "tumvi-room1",
    "tumvi-room4",
    "euroc-V1_02_medium",
    "euroc-V2_02_medium",
    "broad-02",
    "broad-10",
    "broad-16",
)


@cache
def scored(shared, name, **parameters):
    trace = Trace(TruthFile(shared / f"bags/{name.removesuffix('-late-camera')}.truth.tum"))
    pipeline = Pipeline(parameters)
    with Bag(shared / "bags" / name) as bag:
        for estimate in Playback(bag, parameters).run(pipeline):
            trace.add(estimate)
    trace.finish()
    return np.degrees(trace.percentile(90)), pipeline.observer


@pytest.mark.parametrize(
    ("mode", "names", "limit"),
    [
        ("constant", REAL, 1.3),
        ("constant", MADE, 0.33),
        ("riccati", REAL, 0.70),
        ("riccati", MADE, 0.21),
    ],
)
def test_accuracy(mode, names, limit, shared):
    assert (
        np.exp(np.mean([np.log(scored(shared, name, gain_mode=mode)[0]) for name in names]))
        <= limit
    )


@pytest.mark.parametrize("mode", ["constant", "riccati"])
def test_the_bias_and_the_swapped_tags(mode, shared):
    for name in ("V1_02_medium", "V2_02_medium"):
        true = np.loadtxt(shared / f"data/euroc/{name}/groundtruth.csv", delimiter=",")[-1, 11:14]
        bias = scored(shared, f"euroc-{name}", gain_mode=mode)[1].filter.bias
        assert np.linalg.norm(bias - true - (0.1, 0.3, -0.2)) < 0.003
    assert scored(shared, REAL[0], gain_mode=mode)[1].suspects() == [35, 36]


def test_replay_needs_no_options(shared, cli, tmp_path):
    cli("replay", shared / "bags" / REAL[1], "--out", tmp_path)
    rows = np.loadtxt(tmp_path / "estimate.csv", delimiter=",", skiprows=1)
    truths = TruthFile(shared / f"bags/{REAL[1]}.truth.tum")(rows[:, 0])
    errors = 2 * np.arccos(np.minimum(np.abs(np.sum(rows[:, 1:5] * truths, axis=1)), 1))
    score = np.degrees(np.nanpercentile(errors[rows[:, 0] >= rows[0, 0] + 15e9], 90))
    assert score == pytest.approx(scored(shared, REAL[1], gain_mode="constant")[0], rel=0.01)


def test_the_real_late_camera_is_calibrated(shared):
    late = f"{REAL[0]}-late-camera"
    _, values = calibrate(shared / "bags" / late, {})
    assert values["camera_time_offset"] == pytest.approx(-0.0956, abs=0.015)
    assert (
        scored(shared, late, **values)[0] <= 1.2 * scored(shared, REAL[0], gain_mode="constant")[0]
    )


@pytest.mark.parametrize(("name", "error_deg"), [(MADE[1], 5), (MADE[2], 90)])
def test_a_wrong_mounting_and_a_late_camera_are_recovered(name, error_deg, shared, monkeypatch):
    def spoilt(bag, topics, original=Bag.messages):
        for topic, time_ns, message in original(bag, topics):
            if topic == "/line_of_sight":
                message = message._replace(stamp_ns=message.stamp_ns + 40_000_000)
            yield topic, time_ns, message

    with Bag(shared / "bags" / name) as bag:
        links = next(bag.messages(["/tf_static"]))[2]
    true = next(link.quat_xyzw for link in links if link.child == "camera_optical")
    wrong = so3.multiply(so3.exp(so3.scaled(so3.unit((1, 2, -1)), np.radians(error_deg))), true)
    monkeypatch.setattr(Bag, "messages", spoilt)
    _, values = calibrate(shared / "bags" / name, {"camera_rotation_xyzw": wrong})
    assert np.degrees(so3.distance(values["camera_rotation_xyzw"], true)) < 0.2
    assert values["camera_time_offset"] == pytest.approx(-0.04, abs=0.002)
    assert values["mocap_time_offset"] == pytest.approx(0.0, abs=0.002)
