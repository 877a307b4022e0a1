"""What release 0.1.0 offered and stored still works. The files in data/released are its own."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
from simulated import recording

import so3_observer
from so3_observer.cli import build_parser
from so3_observer.launching.plan import PARAMETER_ARGUMENTS
from so3_observer.parameters.parameter_files import read_parameters
from so3_observer.parameters.stage_settings import PAPER, SPECS
from so3_observer.storage.bias_file import read_bias
from so3_observer.storage.marker_map import Marker, read_marker_map

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "test/data/released"
INTERFACE = json.loads((RELEASED / "interface.json").read_text())


@pytest.mark.parametrize(("name", "arguments"), INTERFACE["api"].items())
def test_each_name_takes_its_arguments_in_their_order(name, arguments):
    found = reduce(getattr, name.split("."), so3_observer)
    assert name.split(".")[0] in so3_observer.__all__
    if arguments:
        present = [item for item in inspect.signature(found).parameters if item != "self"]
        assert present[: len(arguments)] == arguments


def test_the_filters_attributes():
    attitude = so3_observer.AttitudeFilter()
    assert [name for name in INTERFACE["attributes"] if not hasattr(attitude, name)] == []
    assert attitude.gate.markers == {} and attitude.gate.variance > 0.0


def test_commands_keep_their_flags():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in INTERFACE["commands"].items():
        assert set(flags) <= set(commands[name]._option_string_actions), name


def test_executables_and_launch_arguments():
    setup = (ROOT / "setup.py").read_text()
    for name in ("marker", "gravity", "reference", "observer", "simulator"):
        assert f'"{name}_node"' in setup
    assert '"all_nodes"' in setup
    topics = {f"{name}_topic" for name in ("imu", "image", "camera_info", "line_of_sight", "pose")}
    assert topics | {"marker_map", "dictionary", "world_frame", "detect_markers"} <= set(
        PARAMETER_ARGUMENTS
    )
    common = (ROOT / "so3_observer/launching/description.py").read_text()
    for file, own in (
        ("observer", "use_sim_time"),
        ("demo", "seed markers"),
        ("playback", "bag rate loop"),
    ):
        source = common + (ROOT / f"launch/{file}.launch.py").read_text()
        for name in f"params_file namespace rviz one_process record {own}".split():
            assert f'"{name}"' in source


def test_stored_files_open_and_defaults_stand():
    defaults = read_parameters(RELEASED / "default.yaml")
    assert len(defaults) > 55 and defaults == {name: SPECS[name].default for name in defaults}
    assert read_parameters(RELEASED / "paper.yaml") == PAPER
    assert read_bias(RELEASED / "bias.yaml") == (0.1, 0.3, -0.2)
    markers = read_marker_map(RELEASED / "marker_map.yaml")
    assert markers == {1: Marker((2.13, -0.54, 1.28)), 2: Marker((2.13, 0.54, 1.12))}


def test_replay_keeps_its_columns(cli, bag_of, tmp_path):
    bag = bag_of(recording(duration=3.0)[1])
    cli("replay", bag, "--out", tmp_path, "--no-report", "--params", RELEASED / "default.yaml")
    header = "stamp_ns,qx,qy,qz,qw,bias_x,bias_y,bias_z,sigma_x,sigma_y,sigma_z"
    lines = (tmp_path / "estimate.csv").read_text().splitlines()
    assert lines[0] == f"{header},px,py,pz,sigma_px,sigma_py,sigma_pz" and lines[1].endswith(
        "nan,nan,nan"
    )
    tum = (tmp_path / "estimate.tum").read_text().splitlines()
    assert tum[0].split()[1:4] == ["0"] * 3 and tum[-1].split()[1:4] == lines[-1].split(",")[11:14]
