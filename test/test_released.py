"""What each release offered and stored still works. The files in data/released are their own."""

import inspect
import json
from functools import reduce
from pathlib import Path

import numpy as np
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
FIRST, SECOND, THIRD = (RELEASED / version for version in ("0.1.0", "0.2.0", "0.3.0"))


@pytest.fixture(params=[FIRST, SECOND, THIRD], ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text())


def test_each_name_takes_its_arguments_in_their_order(interface):
    for name, arguments in interface["api"].items():
        found = reduce(getattr, name.split("."), so3_observer)
        assert name.split(".")[0] in so3_observer.__all__
        if arguments:
            present = [item for item in inspect.signature(found).parameters if item != "self"]
            assert present[: len(arguments)] == arguments, name


@pytest.mark.parametrize("kind", [so3_observer.AttitudeFilter, so3_observer.InertialFilter])
def test_the_filters_attributes(kind, interface):
    attitude = kind()
    assert [name for name in interface["attributes"] if not hasattr(attitude, name)] == []
    assert attitude.gate.markers == {} and attitude.gate.variance > 0.0


def test_commands_keep_their_flags(interface):
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in interface["commands"].items():
        assert set(flags) <= set(commands[name]._option_string_actions), name


def test_executables_and_launch_arguments(interface):
    setup = (ROOT / "setup.py").read_text()
    for name in ("marker", "gravity", "reference", "observer", "simulator"):
        assert f'"{name}_node"' in setup
    assert '"all_nodes"' in setup
    topics = {f"{name}_topic" for name in ("imu", "image", "camera_info", "line_of_sight", "pose")}
    assert topics | {"marker_map", "dictionary", "world_frame", "detect_markers"} <= set(
        PARAMETER_ARGUMENTS
    )
    assert set(interface.get("launch arguments", ())) <= set(PARAMETER_ARGUMENTS)
    common = (ROOT / "so3_observer/launching/description.py").read_text()
    for file, own in (
        ("observer", "use_sim_time"),
        ("demo", "seed markers mocap"),
        ("playback", "bag rate loop"),
    ):
        source = common + (ROOT / f"launch/{file}.launch.py").read_text()
        for name in f"params_file namespace rviz one_process record {own}".split():
            assert f'"{name}"' in source


def test_the_parameters_and_their_defaults_stand(release):
    defaults = read_parameters(release / "default.yaml")
    assert len(defaults) > 55 and defaults == {name: SPECS[name].default for name in defaults}
    assert read_parameters(release / "paper.yaml") == PAPER


def test_stored_files_open():
    assert read_bias(FIRST / "bias.yaml") == (0.1, 0.3, -0.2)
    markers = read_marker_map(FIRST / "marker_map.yaml")
    assert markers == {1: Marker((2.13, -0.54, 1.28)), 2: Marker((2.13, 0.54, 1.12))}
    markers = read_marker_map(SECOND / "marker_map.yaml")
    assert len(markers) == 4 and markers[2].size == 0.25 and markers[2].sigma is None
    assert markers[2].position == pytest.approx((-0.6492137, 0.1000334, -0.161214))
    assert markers[2].quat_xyzw == pytest.approx((0.6991493, -0.1060266, -0.1062384, 0.6990437))
    assert read_parameters(SECOND / "rig.yaml")["camera_position"] == (0.0149, -0.0001, -0.0099)
    marker = read_marker_map(THIRD / "marker_map.yaml")[2]
    assert (marker.size, marker.sigma, marker.angle_sigma) == (0.25, 0.000933, 0.002533)
    assert read_parameters(THIRD / "rig.yaml")["camera_position"] == (0.0009, 0.0028, -0.0016)


@pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda folder: folder.name)
def test_recorded_lines_of_sight_give_what_they_gave(release, cli, tmp_path):
    given = ("-p", f"marker_map:={release / 'simulated_map.yaml'}", "--no-report")
    cli("replay", release / "simulated.mcap", "--out", tmp_path, *given)
    before, now = (
        np.genfromtxt(folder / "estimate.csv", delimiter=",", names=True)
        for folder in (release, tmp_path)
    )
    assert now.dtype.names[: len(before.dtype)] == before.dtype.names and len(now) == len(before)
    for name, bound in (("qx qy qz qw", 0.01), ("px py pz", 0.05)):
        assert all(abs(now[axis][-1] - before[axis][-1]) < bound for axis in name.split())


def test_replay_keeps_its_columns(cli, bag_of, tmp_path):
    bag = bag_of(recording(duration=3.0)[1])
    cli("replay", bag, "--out", tmp_path, "--no-report", "--params", FIRST / "default.yaml")
    header = "stamp_ns,qx,qy,qz,qw,bias_x,bias_y,bias_z,sigma_x,sigma_y,sigma_z"
    lines = (tmp_path / "estimate.csv").read_text().splitlines()
    assert lines[0] == f"{header},px,py,pz,sigma_px,sigma_py,sigma_pz" and lines[1].endswith(
        "nan,nan,nan"
    )
    tum = (tmp_path / "estimate.tum").read_text().splitlines()
    assert tum[0].split()[1:4] == ["0"] * 3 and tum[-1].split()[1:4] == lines[-1].split(",")[11:14]
