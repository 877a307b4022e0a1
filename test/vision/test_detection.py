import re
import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from so3_observer import InputError
from so3_observer.geometry import batch
from so3_observer.messages.clouds import read_directions
from so3_observer.messages.records import MAX_MARKERS
from so3_observer.parameters.stage_settings import MarkerSettings
from so3_observer.simulation.render import Renderer
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.stages.marker_stage import MarkerStage
from so3_observer.vision import aruco
from so3_observer.vision.tracker import MarkerTracker

SCENE = Scene(SceneSettings(image_size=(960, 720)))


def look(image, **settings):
    stage = MarkerStage(MarkerSettings(**settings))
    stage.set_camera(SCENE.camera)
    vectors = stage.process(1, "camera", image).vectors
    return vectors, {cause: problem.text for cause, problem in stage.health.problems.items()}


def sheet(*placed, shades=(20, 230), size=(1080, 1920)):
    """Return a picture with markers given as (id, left, top, pixels a bit)."""
    image = np.full(size, 255, np.uint8)
    for id_, left, top, cell in placed:
        image[top : top + 8 * cell, left : left + 8 * cell] = aruco.draw("6X6_250", id_, cell)
    return cv2.GaussianBlur(np.where(image, shades[1], shades[0]).astype(np.uint8), (0, 0), 0.7)


@pytest.mark.parametrize("name", sorted(aruco.DICTIONARIES))
def test_every_predefined_dictionary(name):
    image = sheet(size=(720, 960))
    pattern = aruco.draw(name, 3, 12)
    image[300 : 300 + len(pattern), 400 : 400 + len(pattern)] = np.where(pattern, 230, 20)
    assert list(look(cv2.GaussianBlur(image, (0, 0), 0.7), dictionary=name)[0]) == [3]


def test_the_line_of_sight_is_to_the_true_centre_not_the_mean_of_the_corners():
    corners_in_space = np.array(
        [[-0.1, -0.2, 0.6], [0.4, -0.2, 1.2], [0.4, 0.2, 1.2], [-0.1, 0.2, 0.6]]
    )
    corners = np.array([SCENE.camera.project(point) for point in corners_in_space])
    centre = batch.unit(corners_in_space.mean(axis=0))
    assert np.allclose(SCENE.camera.line_of_sight(corners), centre, atol=1e-6)
    assert not np.allclose(SCENE.camera.ray(corners.mean(axis=0)), centre, atol=0.02)


def test_the_wrong_dictionary_or_border_says_what_would_match():
    image = Renderer(SCENE, "APRILTAG_36h11", border_bits=2).render(0.0)
    vectors, problems = look(image)
    assert not vectors
    assert "dictionary:=DICT_APRILTAG_36H11 with border_bits:=2" in problems["wrong_dictionary"]
    assert list(look(image, dictionary="apriltag_36h11", border_bits=2)[0]) == [1, 2]
    with pytest.raises(InputError, match="did you mean DICT_6X6_250"):
        look(image, dictionary="DICT_6x6_25")


def test_the_same_id_twice_is_left_out():
    vectors, problems = look(
        sheet((4, 100, 100, 9), (4, 500, 100, 9), (5, 300, 400, 9), size=(720, 960))
    )
    assert list(vectors) == [5] and "marker 4 is in view twice" in problems["duplicate_marker"]


def test_tracking_finds_what_a_full_search_finds():
    scene = Scene(SceneSettings(image_size=(1920, 1080), motion=3.0))
    renderer, tracker = Renderer(scene, "6X6_250"), MarkerTracker("6X6_250")
    full = aruco.Detector("6X6_250")
    expected = missed = 0
    for frame in range(120):
        image = renderer.render(frame / 30)
        ours = dict(tracker.detect(image))
        truth = dict(zip(scene.marker_ids, batch.unit(scene.in_camera(frame / 30)[0])))
        for id_, corners in ours.items():
            assert np.linalg.norm(scene.camera.line_of_sight(corners) - truth[id_]) < 1e-3
        theirs = {item.id for item in full.detect(image)}
        expected, missed = expected + len(theirs), missed + len(theirs - set(ours))
    assert expected > 100 and missed <= 0.01 * expected


@pytest.mark.parametrize("cell", [4, 6, 9, 12, 14, 30, 70])
def test_a_new_marker_is_found_within_six_images_anywhere(cell):
    tracker, empty = MarkerTracker("6X6_250"), sheet()
    for top in range(20, 1060 - 8 * cell, 67):
        for _ in range(5):
            tracker.detect(empty)
        image = sheet((7, top + 13, top, cell))
        assert any(tracker.detect(image) for _ in range(6)), top


def test_a_faint_marker_is_found_too():
    tracker = MarkerTracker("6X6_250")
    image = sheet((7, 900, 500, 10), shades=(60, 100))
    image[:, :400] = 255
    tracker.detect(sheet())
    assert any(tracker.detect(image) for _ in range(20))


def test_real_photographs_give_upstreams_corners(shared):
    upstream = {1: (569.899, 201.559), 245: (307.682, 157.383), 246: (671.519, 173.461)}
    found, outlines = {}, {}
    for name in ("tag_01_d7_14cm.png", "tag_245-246_d7_14cm.png", "403.jpg"):
        image = cv2.imread(str(shared / "data/photos/ubiquity" / name), cv2.IMREAD_GRAYSCALE)
        found |= dict(MarkerTracker("DICT_5X5_1000").detect(image))
        outlines |= dict(MarkerTracker("DICT_5X5_1000").outlines(image))
    assert sorted(found) == [1, 245, 246, 403]
    for id_, corner in upstream.items():
        assert np.linalg.norm(outlines[id_][0] - corner) < 0.5
        assert np.linalg.norm(found[id_][0] - corner) < 1.0  # Upstream's are the outline's too.


def test_detect_on_real_photographs(shared, cli, tmp_path):
    photos = shared / "data/photos"
    grid = ("--dictionary", "APRILTAG_36h11", "-p", "border_bits:=2")
    fisheye = ("--calibration", photos / "fisheye/tumvi_512_kalibr_imucam_chain.yaml")
    assert "scale_calibration" in cli("detect", photos / "fisheye/TUM_VI.png", *grid, *fisheye)
    printed = cli(
        "detect",
        photos / "fisheye/TUM_VI.png",
        *grid,
        *fisheye,
        "-p",
        "scale_calibration:=true",
        "--out",
        tmp_path / "seen.png",
    )
    assert len(re.findall("line of sight", printed)) >= 25 and (tmp_path / "seen.png").exists()
    assert "DICT_5X5_1000" in cli("detect", photos / "ubiquity/403.jpg")
    assert "id 23" in cli("detect", photos / "opencv/singlemarkersoriginal.jpg")


def cloud(rows, layout, fields, **changes):
    stamp = SimpleNamespace(sec=1, nanosec=2)
    return SimpleNamespace(
        **{
            "header": SimpleNamespace(stamp=stamp, frame_id="camera"),
            "height": 1,
            "width": len(rows),
            "fields": [SimpleNamespace(name=n, offset=o, datatype=d) for n, o, d in fields],
            "is_bigendian": layout[0] == ">",
            "point_step": struct.calcsize(layout),
            "row_step": 0,
            "data": b"".join(struct.pack(layout, *row) for row in rows),
            **changes,
        }
    )


FIELDS = [("id", 0, 5), ("score", 4, 7), ("z", 8, 8), ("y", 16, 8), ("x", 24, 8)]


def test_another_detectors_cloud_is_read_by_field_name():
    rows = [
        (7, 0.9, 2, 0, 0),
        (8, 0.9, np.nan, 0, 0),
        (9, 0, 1, 0, 0),
        (9, 0, 1, 1, 0),
        (3, 0, 0, 0, -4),
    ]
    seen = read_directions(cloud(rows, ">ifddd", FIELDS))
    assert (
        seen.vectors == {7: (0, 0, 1), 3: (-1, 0, 0)} and "marker 9 is there twice" in seen.faults
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fields": []}, "needs the fields"),
        ({"data": b"12"}, "shorter"),
        ({"width": 10**9}, f"limit is {MAX_MARKERS}"),
    ],
)
def test_an_unusable_cloud_says_why(changes, words):
    message = cloud([(7, 0.9, 2, 0, 0)], "<ifddd", FIELDS)
    seen = read_directions(SimpleNamespace(**{**vars(message), **changes}))
    assert seen.vectors == {} and words in seen.faults
