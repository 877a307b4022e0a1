"""The manual's own commands for a rig without a mocap, on pictures of a simulated room."""

import re
import shlex
from pathlib import Path

import numpy as np

from so3_observer.geometry import batch
from so3_observer.launching.plan import Plan
from so3_observer.reports.trace import error_angles
from so3_observer.storage.marker_map import read_marker_map

ROOT = Path(__file__).parents[2]


def test_print_record_survey_and_launch(cli, tmp_path, monkeypatch):
    page = (ROOT / "docs/no-mocap.md").read_text().split("## The survey")[0]
    lines = [
        line for block in re.findall(r"```sh\n(.*?)```", page, re.S) for line in block.splitlines()
    ]
    printing, recording, *offline, launching, simulating = map(shlex.split, lines)
    assert "record:=walk" in recording
    monkeypatch.chdir(tmp_path)
    for words in (printing, simulating, *offline):
        assert cli(*words[1:]).splitlines()[-1].startswith("Good: ")
    arguments = dict(word.split(":=") for word in launching[4:])
    assert len(Plan(arguments, ROOT / "config", tmp_path).robot()) == 5

    # The map's origin is its first marker, and its x axis is that marker's.
    origin = read_marker_map("walk/true_map.yaml")[1]
    x_axis = batch.rotate(origin.quat_xyzw, (1.0, 0.0, 0.0))
    turn = batch.exp(np.array([0.0, 0.0, np.arctan2(x_axis[1], x_axis[0])]))
    estimates, truth = (
        np.loadtxt("result/estimate.tum")[1000::2],
        np.loadtxt("walk/truth.tum")[500:-1],
    )
    assert np.allclose(estimates[:, 0], truth[:, 0], rtol=0, atol=1e-4)
    angles = np.degrees(error_angles(batch.multiply(turn, estimates[:, 4:]), truth[:, 4:]))
    misses = np.linalg.norm(
        batch.rotate(turn, estimates[:, 1:4]) + origin.position - truth[:, 1:4], axis=1
    )
    assert np.percentile(angles, 90) < 0.5 and angles[-1] < 0.5 and np.median(misses) < 0.02
