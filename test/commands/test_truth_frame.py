"""`replay --truth` with a truth that is in another frame than the map."""

import numpy as np
import pytest
from simulated import figure, map_file, recording

from so3_observer.geometry import batch, so3

SENSORS, EVENTS = recording(duration=22.0, mocap=False, markers=4, imu_rate=50.0, camera_rate=10.0)


@pytest.fixture
def replay(cli, bag_of, tmp_path):
    bag = bag_of(EVENTS)

    def run(turn=so3.ZERO, shift=so3.ZERO, *words, drift=0.0, has_positions=True, until=22.0):
        times = np.arange(0.0, until, 0.02)
        places = batch.rotate(so3.exp(turn), SENSORS.scene.position(times)) + shift
        turns = batch.multiply(so3.exp(turn), batch.exp(np.outer(times, (0.0, 0.0, drift))))
        quats = batch.multiply(turns, SENSORS.scene.attitude(times))
        rows = [SENSORS.start_ns / 1e9 + times, places * has_positions, quats]
        np.savetxt(tmp_path / "truth.tum", np.column_stack(rows))
        words += ("-p", f"marker_map:={map_file(SENSORS, tmp_path)}", "--no-report")
        return cli(
            "replay", bag, "--truth", tmp_path / "truth.tum", "--out", tmp_path / "o", *words
        )

    return run


def test_another_frame_is_aligned_and_scores_as_the_same_one_does(replay, tmp_path):
    same = replay()
    assert "was aligned" not in same
    for turn, shift, words in (
        ((0.0, 0.0, -1.6), (3.0, 4.0, 0.0), "aligned by 91."),
        (so3.ZERO, (3.0, 4.0, 0.0), "deg about z and 5.0"),
        ((0.5 * np.pi, 0.0, 0.0), so3.ZERO, "in another frame"),  # y is up
    ):
        printed = replay(turn, shift)
        assert words in printed and "Good: " in printed
        for name, margin in (("90th percentile", 0.3), ("position error  ", 0.01)):
            ours, usual = (figure(text.replace("median", ""), name) for text in (printed, same))
            assert ours < usual + margin
    assert sorted(file.name for file in (tmp_path / "o").iterdir()) == [
        "estimate.csv",
        "estimate.tum",
    ]


def test_the_smoothed_path_and_a_truth_without_positions(replay):
    printed = replay((0.0, 0.0, 2.0), so3.ZERO, "--smooth", has_positions=False)
    assert "aligned by 114." in printed and figure(printed, "against the truth,") < 0.5


def test_a_truth_that_ends_early_is_aligned_too(replay):
    assert "aligned by 114." in replay((0.0, 0.0, 2.0), until=6.0)


@pytest.mark.parametrize(("turn", "drift"), [((0.0, 0.0, 0.08), 0.0), (so3.ZERO, 0.2)])
def test_what_may_be_the_estimates_own_error_is_scored(turn, drift, replay):
    printed = replay(turn, drift=drift)
    assert "was aligned" not in printed and "Not good" in printed
