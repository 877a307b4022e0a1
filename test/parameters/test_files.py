"""Parameter files, marker maps, truth files and the bias file, as people type and save them."""

from pathlib import Path

import numpy as np
import pytest

from so3_observer import InputError
from so3_observer.bags.trajectory import read_trajectory
from so3_observer.files import MAX_YAML_BYTES, read_yaml, staging
from so3_observer.parameters.parameter_files import (
    format_parameters,
    parse_assignments,
    read_parameters,
)
from so3_observer.parameters.stage_settings import PAPER, SPECS
from so3_observer.storage.bias_file import read_bias, write_bias
from so3_observer.storage.marker_map import Marker, format_marker_map, read_marker_map

CONFIG = Path(__file__).parents[2] / "config"
PARAMETERS = (
    "/**:\n  ros__parameters:\n    k_r: 3\n    gyro_noise: 1e-3\n    lever_arm: [0, 0.5, 1e-2]\n"
)
MAP = "markers:\n  7: [1, 2.5, 1e-3]  # by the café\n  '010': [0, 0, -1]\n"
SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "tabs": lambda text: text.replace("  ", "\t").encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("form", SAVED)
def test_yaml_as_it_is_saved(form, saved):
    values = read_parameters(saved(SAVED[form](PARAMETERS)))
    assert values == {"k_r": 3.0, "gyro_noise": 0.001, "lever_arm": (0.0, 0.5, 0.01)}
    assert isinstance(values["k_r"], float)
    assert read_marker_map(saved(SAVED[form](MAP))) == {
        7: Marker((1, 2.5, 0.001)),
        10: Marker((0, 0, -1)),
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PARAMETERS.replace("k_r", "k_gama"), "did you mean k_gamma"),
        (PARAMETERS.replace("k_r", "k_R"), "did you mean k_r"),
        (PARAMETERS.replace("ros__", "ros_"), "did you mean ros__parameters"),
        (PARAMETERS.replace(": 3", ": -3"), "k_r must be from 0 to 10000, not -3"),
        (PARAMETERS.replace(": 3", ": 3,5"), "k_r must be a finite number, not '3,5'"),
        (PARAMETERS.replace(": 3", ": .nan"), "k_r must be a finite number"),
        (PARAMETERS.replace("0, 0.5, ", ""), "lever_arm needs 3 numbers, not 1"),
        (PARAMETERS + "    k_r: 4\n", "line 6 repeats the key 'k_r'"),
        (PARAMETERS + "  k_gamma: 4\n", "k_gamma must be indented under"),
        (PARAMETERS + "    gain_mode: kalman\n", "one of constant, riccati"),
        ("a:\n  ros__parameters: {k_r: 1}\nb:\n  ros__parameters: {k_r: 2}\n", "disagree on k_r"),
        ("", "holds no parameters"),
        ("k_r: [1\n", "cannot be read as YAML"),
    ],
)
def test_a_mistake_in_a_parameter_file_is_named(text, words, saved):
    with pytest.raises(InputError, match=words):
        read_parameters(saved(text))


def test_sections_apply_to_renamed_nodes_and_to_their_own_namespace(saved):
    path = saved(
        "/**:\n  ros__parameters: {k_r: 1, k_gamma: 2}\n"
        "renamed:\n  ros__parameters: {k_gamma: 5}\n"
        "/left/observer:\n  ros__parameters: {k_r: 7}\n"
        "right:\n  observer:\n    ros__parameters: {k_r: 8}\n"
        "camera_driver:\n  ros__parameters: {exposure: 3, frame_id: cam, image_width: 640}\n"
    )
    assert read_parameters(path, "/left") == {"k_r": 7, "k_gamma": 5}
    assert read_parameters(path, "/right") == {"k_r": 8, "k_gamma": 5}
    assert read_parameters(path, "/") == {"k_r": 1, "k_gamma": 5}


def test_written_parameters_read_back(saved):
    values = parse_assignments(
        ["k_r:=1e-5", "world_frame:=123", "lever_arm:=[1, 2, 3]", "use_gravity:=False"]
    )
    assert values == {
        "k_r": 1e-5,
        "world_frame": "123",
        "lever_arm": (1, 2, 3),
        "use_gravity": False,
    }
    assert read_parameters(saved(format_parameters(values, "a\nb: c"))) == values


def test_the_shipped_files():
    assert read_parameters(CONFIG / "paper.yaml") == PAPER
    defaults = {name: spec.default for name, spec in SPECS.items() if spec.default != ()}
    assert read_parameters(CONFIG / "default.yaml") == defaults
    assert list(read_marker_map(CONFIG / "marker_map.yaml")) == [1, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (MAP.replace("markers", "marker"), "did you mean markers"),
        ("markers:\n  1: [x, y, z]\n", "marker 1 must be a finite number, not 'x'"),
        ("markers:\n  1: [1, 2]\n", "three numbers"),
        ("markers:\n  a: [1, 2, 3]\n", "whole number"),
        ("markers:\n  1: [1, 2, 3]\n  01: [1, 2, 4]\n", "repeats the key"),
        ("format: 4\n" + MAP, "format 4 is unknown"),
        ("markers:\n  1: {position: [1, 2, 3], sise: 0.1}", "did you mean size"),
        ("markers:\n  1: {position: [1, 2, 3], size: 150}", "in metres"),
        ("markers:\n  1: {position: [1, 2, 3], orientation_xyzw: [0, 0, 0, 0]}", "unit quaternion"),
        ("markers:\n  1: {size: 0.1}", "three numbers"),
    ],
)
def test_a_mistake_in_a_marker_map_is_named(text, words, saved):
    with pytest.raises(InputError, match=words):
        read_marker_map(saved(text))


def test_a_map_of_format_2_is_read_as_it_was_written(saved):
    markers = {3: Marker((1.0, 2.0, 3.0), (0.0, 0.0, 1.0, 0.0), 0.2), 4: Marker((0.0, -1.0, 0.5))}
    assert read_marker_map(saved(format_marker_map(markers, "a\nb"))) == markers
    assert markers[3].corners()[0] == pytest.approx((1.1, 1.9, 3.0)) and not markers[4].corners()


def test_yaml_limits(saved):
    laughs = "a0: &a0 [x, x]\n" + "".join(
        f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60)
    )
    for text, words in (
        ("#" * (MAX_YAML_BYTES + 1), "larger than the limit"),
        ("[" * 5000, "nests deeper"),
        (laughs, "more than the limit"),
        ("a: &a [*a]", "more than the limit"),
        ("a: !!python/object/apply:os.getcwd []", "cannot be read"),
    ):
        with pytest.raises(InputError, match=words):
            read_yaml(saved(text))


ROWS = "1.5 1 2 3 0 0 0.6 0.8\n2.5 4 5 6 0 0 0 1\n"


@pytest.mark.parametrize(
    "content",
    [
        *(save(ROWS) for save in SAVED.values()),
        "# timestamp tx ty tz qx qy qz qw\n" + ROWS,
        "Run 3\n\nt,x,y,z,qx,qy,qz,qw\n" + ROWS.replace(" ", ", "),
        ROWS.replace(" ", "\t"),
        ROWS.replace(" ", ";").replace(".", ","),
        "".join(reversed(ROWS.splitlines(True)))
        + "3 nan nan nan nan nan nan nan\n4 0 0 0 0 0 0 0\n5 1 2",
        "time,p_x [m],p_y,p_z,q_w,q_x,q_y,q_z,v_x\n1.5,1,2,3,0.8,0,0,0.6,9\n2.5,4,5,6,1,0,0,0,9\n",
    ],
)
def test_truth_files_as_they_are_saved(content, saved):
    assert np.array_equal(read_trajectory(saved(content)), np.loadtxt(ROWS.splitlines()))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n/a 0 0 0 0 0 0 1\n" + ROWS, "line 1 has 'n/a'"),
        ("1 2 3 4\n" + ROWS, "line 1 has 4 values"),
        (ROWS + "3 a 0 0 0 0 0 1\n" + ROWS, "line 3 has 'a'"),
        (ROWS.replace("0.8", "8"), "quaternion of length 8.02"),
        ("", "fewer than two rows"),
    ],
)
def test_a_mistake_in_a_truth_file_is_named(text, words, saved):
    with pytest.raises(InputError, match=words):
        read_trajectory(saved(text))


def test_the_bias_file(tmp_path, saved):
    write_bias(tmp_path / "new/bias.yaml", (0.1, -2e-6, 0.0))
    assert read_bias(tmp_path / "new/bias.yaml") == (0.1, -2e-6, 0.0)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["bias.yaml"]
    with pytest.raises(InputError, match="not a bias file"):
        read_bias(saved(PARAMETERS))


def test_an_input_is_never_overwritten(saved, tmp_path):
    path = saved("precious")
    with pytest.raises(InputError, match="is an input"), staging(tmp_path, [path]) as scratch:
        (scratch / path.name).write_text("result")
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]


def test_a_tab_is_blamed_on_its_own_line(tmp_path):
    (tmp_path / "p.yaml").write_text("/**:\n  ros__parameters:\n\tk_r: 1.0\n    k_gamma: 2.0\n")
    with pytest.raises(InputError, match="line 3 is indented with a tab"):
        read_parameters(tmp_path / "p.yaml")


def test_too_many_values_are_refused_before_they_are_parsed(tmp_path):
    """The parser would stumble over the first line."""
    (tmp_path / "p.yaml").write_text("a: b: c\nd: [" + "1," * 250_000 + "]")
    with pytest.raises(InputError, match="limit of 200000 values"):
        read_parameters(tmp_path / "p.yaml")
