"""Other tools' maps. A tag is pictured where its tool hangs it, as that tool prints it."""

import json

import cv2
import numpy as np
import pytest
import yaml

from so3_observer import InputError
from so3_observer.geometry import batch, so3
from so3_observer.storage.marker_map import read_marker_map
from so3_observer.vision import apriltag, aruco
from so3_observer.vision.tracker import MarkerTracker

K = np.array([[500.0, 0.0, 320.0], [0.0, 500.0, 240.0], [0.0, 0.0, 1.0]])
APRIL = "DICT_APRILTAG_36h11"


def about(axis, angle):
    return batch.matrix(batch.exp(angle * np.eye(3)[axis]))


def wpilib(file):
    pose = json.loads(file.read_text())["tags"][2]["pose"]
    _, right, up = batch.matrix(np.array([pose["rotation"]["quaternion"][k] for k in "XYZW"])).T
    return 3, [pose["translation"][k] for k in "xyz"], right, up, 0.1651


def limelight(file):
    tag = json.loads(file.read_text())["fiducials"][3]
    _, right, up, centre = np.reshape(tag["transform"], (4, 4))[:3].T
    return tag["id"], centre, right, up, 0.1651


def tagslam(file):
    return (
        0,
        (0.589, 19.26, 2.289),
        *batch.matrix(batch.exp(np.array([2.22144, 2.22144, 0]))).T[:2],
        0.15,
    )


# Each gives a tag's id, its centre, where its picture's right and top point, and its size.
MAPS = {
    "wpilib_2024-crescendo.json": (wpilib, APRIL, 16),
    "limelight_frc2025r2.fmap": (limelight, APRIL, 22),
    "tagslam_building227.yaml": (tagslam, APRIL, 82),
    "kalibr_april_6x6.yaml": (
        lambda _: (8, (0.2728, 0.1584, 0), (1, 0, 0), (0, 1, 0), 0.088),
        APRIL,
        36,
    ),
    "clover_cmit.txt": (lambda _: (2, (2, 9, 0), (1, 0, 0), (0, 1, 0), 0.33), "DICT_4X4_250", 99),
    "fiducial_slam_610.txt": (
        lambda _: (610, (0, 0, 0), *(about(2, np.pi) @ about(0, np.pi)).T[:2], 0.1651),
        "DICT_5X5_1000",
        1,
    ),
}


def official(id_):
    """Return a 36h11 tag from AprilTag's own library, with its white margin."""
    pytest.importorskip("pyapriltags")
    return apriltag.draw("tag36h11", [id_])[0][id_][::-1, ::-1]


def assert_seen_as_mapped(marker, dictionary, id_, centre, right, up, size):
    right, up = np.array(right, float), np.array(up, float)
    paper = official(id_) if dictionary == APRIL else aruco.draw(dictionary, id_, 1)
    paper = paper if dictionary == APRIL else np.pad(paper, 1, constant_values=255)
    to_camera = about(2, 0.4) @ about(1, 0.3) @ np.array([right, -up, -np.cross(right, up)])

    def pixels(points):
        seen = ((np.array(points) - centre) @ to_camera.T + (0, 0, 4 * size)) @ K.T
        return np.float32(seen[:, :2] / seen[:, 2:])

    signs, side = ((-1, 1), (1, 1), (1, -1), (-1, -1)), 20 * len(paper)
    outline = pixels([centre + 0.5 * size * (x * right + y * up) for x, y in signs])
    black = np.float32(
        [
            ((side - 1) / 2 + x * (side / 2 - 20), (side - 1) / 2 - y * (side / 2 - 20))
            for x, y in signs
        ]
    )
    picture = cv2.warpPerspective(
        np.kron(paper, np.ones((20, 20), np.uint8)),
        cv2.getPerspectiveTransform(black, outline),
        (640, 480),
        borderValue=255,
    )
    (found,) = MarkerTracker(dictionary).detect(cv2.GaussianBlur(picture, (0, 0), 0.7))
    assert found.id == id_ and np.abs(found.corners - pixels(marker.corners())).max() < 1.5


@pytest.mark.parametrize("name", MAPS)
def test_a_real_map(name, shared, cli, tmp_path):
    file, (tag_of, dictionary, count) = shared / "data/maps" / name, MAPS[name]
    with pytest.raises(InputError, match=f"a map of {name.split('_')[0]}.*convert-map"):
        read_marker_map(file)
    cli("convert-map", file, "--size", 0.1651, "--out", tmp_path / "map.yaml")
    markers, tag = read_marker_map(tmp_path / "map.yaml"), tag_of(file)
    assert len(markers) == count and (tmp_path / "map.png").stat().st_size > 1000
    assert_seen_as_mapped(markers[tag[0]], dictionary, *tag)


def test_a_converted_grid_is_the_board_in_real_pictures(shared, cli, tmp_path):
    cli("convert-map", shared / "data/maps/kalibr_april_6x6.yaml", "--out", tmp_path / "map.yaml")
    shapes = []
    for file in (tmp_path / "map.yaml", shared / "field/tumvi-board.map.yaml"):
        markers = read_marker_map(file)
        step = so3.subtract(markers[13].position, markers[0].position)
        shapes.append(so3.rotate(so3.inverse(markers[0].quat_xyzw), step))
    assert shapes[0] == pytest.approx(shapes[1], abs=0.002)


def test_a_bundle_and_the_order_of_clovers_angles(cli, tmp_path):
    layout = [
        {"id": 4, "size": 0.1, "x": 1, "qw": 0.5**0.5, "qx": 0.5**0.5},
        {"id": 5, "size": 0.2},
    ]
    (tmp_path / "tags.yaml").write_text(yaml.safe_dump({"tag_bundles": [{"layout": layout}]}))
    (tmp_path / "map.txt").write_text("7 0.2 1 2 3 0.3 0.2 0.1\n")
    axes = (about(2, 0.3) @ about(1, 0.2) @ about(0, 0.1)).T
    for file, dictionary, tag in (
        ("map.txt", "DICT_4X4_250", (7, (1, 2, 3), *axes[:2], 0.2)),
        ("tags.yaml", APRIL, (4, (1, 0, 0), (1, 0, 0), (0, 0, 1), 0.1)),
    ):
        cli("convert-map", tmp_path / file, "--out", tmp_path / "map.yaml")
        assert_seen_as_mapped(read_marker_map(tmp_path / "map.yaml")[tag[0]], dictionary, *tag)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("610 0 0 0 180 0 180 0 0", "add --size"),
        ("1 0.2 0 0 0 0 0 0\n1 0.2 1 0 0 0 0 0", "listed twice: 1"),
        ("1 200 0 0 0 0 0 0", "in metres"),
        ("1 0.2 nan 0 0 0 0 0", "no map of clover"),
        ('{"tags": [{"ID": 1}]}', "lacks the entry 'pose'"),
        ("{tagCols: 9999, tagRows: 9999, tagSize: 0.1, tagSpacing: 0.3}", "at most"),
        ("hello", "--from"),
    ],
)
def test_what_is_lacking_is_named(text, words, cli, tmp_path):
    (tmp_path / "theirs").write_text(text)
    assert words in cli("convert-map", tmp_path / "theirs", "--out", tmp_path / "map.yaml", code=1)
    assert not (tmp_path / "map.yaml").exists()


def test_a_printed_standard_tag_has_its_size_and_is_upright(cli, tmp_path):
    pytest.importorskip("pyapriltags")
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from so3_observer.commands.markers import page

    assert "83 mm" in cli("markers", "--dictionary", "tagStandard41h12", "--out", tmp_path)
    patterns, cells = apriltag.draw("tagStandard41h12", [3])
    canvas = FigureCanvasAgg(page([(patterns[3], 0.0, 0.0)], 0.083 * 9 / cells, "a4", ""))
    canvas.draw()
    grey = np.asarray(canvas.buffer_rgba())[..., 0]
    (found,) = apriltag.AprilTagDetector("tagStandard41h12", 1).detect(grey)
    top = (found.corners[1] - found.corners[0]) * 0.21 / grey.shape[1]
    assert found.id == 3 and top == pytest.approx((0.083, 0.0), abs=0.001)
