"""The manual's own commands, from printing to launching, on pictures of simulated scenes."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from so3_observer.geometry import batch
from so3_observer.launching.plan import Plan
from so3_observer.reports.trace import error_angles
from so3_observer.storage.marker_map import read_marker_map

ROOT = Path(__file__).parents[2]


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Run a page's commands, and return what its two launches would start."""

    def run(page, until):
        text = (ROOT / "docs" / page).read_text().split(until)[0]
        blocks = re.findall(r"```sh\n(.*?)```", text, re.S)
        printing, recording, *offline, launching, simulating = (
            shlex.split(line) for block in blocks for line in block.splitlines()
        )
        monkeypatch.chdir(tmp_path)
        recorder = planned(recording)[-1]
        for words in (printing, simulating, *offline):
            printed = cli(*words[1:])
            assert printed.splitlines()[-1].startswith("Good: "), printed
        return recorder, planned(launching)

    def planned(words):
        return Plan(dict(word.split(":=") for word in words[4:]), ROOT / "config", tmp_path).robot()

    return run


def errors(bag, name):
    """Return those in degrees and metres from 5 s on. The map's frame is its first marker's."""
    origin = read_marker_map(f"{bag}/true_map.yaml")[1]
    x_axis = batch.rotate(origin.quat_xyzw, (1.0, 0.0, 0.0))
    turn = batch.exp(np.array([0.0, 0.0, np.arctan2(x_axis[1], x_axis[0])]))
    estimates, truth = np.loadtxt(f"result/{name}.tum"), np.loadtxt(f"{bag}/truth.tum")[500:-1]
    estimates = estimates[np.searchsorted(estimates[:, 0], truth[:, 0] - 1e-4)]
    assert np.allclose(estimates[:, 0], truth[:, 0], rtol=0, atol=1e-4)
    angles = np.degrees(error_angles(batch.multiply(turn, estimates[:, 4:]), truth[:, 4:]))
    offsets = batch.rotate(turn, estimates[:, 1:4]) + origin.position - truth[:, 1:4]
    return angles, np.linalg.norm(offsets, axis=1)


def test_a_wheeled_robot_from_printing_to_nav2(follow):
    recorder, processes = follow("wheels.md", "## Odometry")
    pattern = recorder.command[recorder.command.index("--regex") + 1]
    for topic in ("/odom", "/imu/data_raw", "/line_of_sight", "/tf_static"):
        assert re.match(pattern, topic)
    observer = next(item for item in processes if "observer_node" in item.command)
    assert observer.parameters["odom_frame"] == "odom" and observer.parameters["two_d_mode"]
    assert observer.parameters["odometry_topic"] == "/odom"
    assert len(read_marker_map(observer.parameters["marker_map"])) == 6
    for name in ("estimate", "smoothed"):
        angles, misses = errors("drive", name)
        assert np.percentile(angles, 90) < 1.0 and np.percentile(misses, 90) < 0.1


@pytest.mark.long
def test_a_camera_and_an_imu_from_printing_to_launching(follow):
    recorder, processes = follow("no-mocap.md", "## Where the position")
    assert "walk" in recorder.command and len(processes) == 5
    angles, misses = errors("walk", "estimate")
    assert np.percentile(angles, 90) < 0.5 and angles[-1] < 0.5 and np.median(misses) < 0.02
