"""Pictures and calibration files as other programs write or alter them."""

import json
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from so3_observer import InputError
from so3_observer.geometry import batch, so3
from so3_observer.parameters.stage_settings import MarkerSettings
from so3_observer.simulation.render import Renderer
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.stages.marker_stage import MarkerStage
from so3_observer.vision import aruco, images
from so3_observer.vision.calibration import read_calibration
from so3_observer.vision.camera import Camera
from so3_observer.vision.tracker import MarkerTracker

SCENE = Scene(SceneSettings())
GREY = Renderer(SCENE, "6X6_250").render(0.0)


def look(pictures, camera=SCENE.camera, **settings):
    stage = MarkerStage(MarkerSettings(**settings))
    stage.set_camera(camera)
    seen = [stage.process(index * 10**8, "camera", grey) for index, grey in enumerate(pictures, 1)]
    return seen[-1], {cause: item.text for cause, item in stage.health.problems.items()}


def raw(encoding, pixels, extra=0, step=0):
    data = pixels.tobytes() + bytes([128]) * extra
    return SimpleNamespace(
        encoding=encoding,
        width=640,
        height=480,
        step=step or pixels[0].nbytes,
        is_bigendian=0,
        data=data,
    )


@pytest.mark.parametrize(
    "message",
    [
        raw("nv12", GREY, GREY.size // 2),
        raw("nv21", GREY, GREY.size // 2, step=960),
        raw("nv24", GREY, 2 * GREY.size),
        raw("32FC1", GREY.astype("<f4") / 255),
        raw("16SC1", GREY.astype("<i2") - 100),
        raw("64FC3", np.dstack([GREY] * 3).astype("<f8")),
        raw("mono16", cv2.GaussianBlur(GREY.astype("<u2") * 16, (0, 0), 0.5).byteswap()),
    ],
    ids=lambda message: message.encoding,
)
def test_every_encoding_that_holds_grey(message):
    assert list(look([images.decode(message)])[0].vectors) == [1, 2]


def test_inverted_markers_are_read_and_mirrored_ones_named():
    seen, problems = look([255 - GREY] * 2)
    assert list(seen.vectors) == [1, 2] and list(problems) == ["markers_inverted"]
    assert list(look([cv2.flip(GREY, 1)])[1]) == ["image_mirrored"]
    assert list(look([np.zeros_like(GREY)] * 60)[1]) == ["image_blank"]


def test_intrinsics_of_another_size_are_named():
    camera = SCENE.camera.resampled((640, 480), (0.5, 0.5))
    assert "suits 323 x 237" in look([GREY], camera)[1]["camera_model"]


def test_a_repeated_picture_gives_the_very_same_rays():
    assert look([GREY])[0].vectors == look([GREY, GREY.copy(), GREY.copy()])[0].vectors


def test_corner_rays_run_clockwise_from_the_top_left():
    centre, turn = (part[0] for part in SCENE.in_camera(0.0))
    top_left = batch.unit(centre + batch.rotate(turn, (-0.125, 0.125, 0.0)))
    assert so3.angle_between(look([GREY])[0].corners[1][0], top_left) < 2e-3


def test_a_crowd_is_followed_as_well_as_a_full_search_finds_it():
    scene = Scene(SceneSettings(markers=24, motion=2.5))
    renderer, tracker, full = (
        Renderer(scene, "APRILTAG_36h11"),
        MarkerTracker("APRILTAG_36h11"),
        aruco.Detector("APRILTAG_36h11"),
    )
    ours = theirs = 0
    for frame in range(45):
        grey, centres = renderer.render(frame / 15), batch.unit(scene.in_camera(frame / 15)[0])
        found = tracker.detect(grey)
        for id_, corners in found:
            assert np.linalg.norm(scene.camera.line_of_sight(corners) - centres[id_ - 1]) < 1.5e-3
        ours, theirs = ours + len(found), theirs + len(full.detect(grey))
    assert ours >= theirs > 400


@pytest.mark.parametrize("dictionary", ["4X4_1000", "APRILTAG_16h5", "6X6_250"])
def test_clutter_holds_no_marker(dictionary):
    renderer, tracker = (
        Renderer(Scene(SceneSettings(markers=0, motion=3.0)), dictionary),
        MarkerTracker(dictionary),
    )
    assert [
        found for frame in range(60) if (found := tracker.detect(renderer.render(frame / 5)))
    ] == []


def test_apriltag_3_as_the_back_end():
    pytest.importorskip("pyapriltags", reason="the optional package pyapriltags is not installed")
    grey = Renderer(SCENE, "APRILTAG_36h11").render(0.0)
    ours, theirs = (
        look([grey], dictionary="DICT_APRILTAG_36h11", detector=name)[0]
        for name in ("opencv", "apriltag")
    )
    assert np.allclose(ours.corners[1], theirs.corners[1], atol=1.5e-3)
    assert look([grey], dictionary="tagStandard41h12")[0].vectors == {}
    with pytest.raises(InputError, match="tagStandard41h12"):
        look([grey], detector="apriltag")


K, D = "500 0 320 0 510 240 0 0 1", "-0.2 0.05 0 0 0"
FILES = {
    "OpenCV XML": f"""<?xml version="1.0"?><opencv_storage><image_width>640</image_width>
        <image_height>480</image_height><camera_matrix type_id="opencv-matrix"><data>{K}</data>
        </camera_matrix><distortion_coefficients type_id="opencv-nd-matrix"><sizes>5</sizes>
        <data>{D}</data></distortion_coefficients></opencv_storage>""",
    "nd-matrix": f"%YAML 1.2\n---\nK: !!opencv-matrix\n  data: {K.split()}\n"
    f"D: !!opencv-nd-matrix\n  sizes: [5]\n  data: {D.split()}",
    "ini": f"# oST\n[image]\nwidth\n640\nheight\n480\n[left]\n"
    f"camera matrix\n{K}\n\ndistortion\n{D}\n",
    "VINS": "%YAML:1.0\nmodel_type: PINHOLE\nimage_width: 640\nimage_height: 480\n"
    "distortion_parameters: {k1: -0.2, k2: 0.05, p1: 0, p2: 0}\n"
    "projection_parameters: {fx: 500, fy: 510, cx: 320, cy: 240}",
    "ORB-SLAM3": '%YAML:1.0\nCamera.type: "PinHole"\n'
    + "".join(
        f"Camera1.{k}: {v}\n"
        for k, v in zip(
            ["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2"], (500, 510, 320, 240, -0.2, 0.05, 0, 0)
        )
    ),
    "Basalt": json.dumps(
        {
            "value0": {
                "resolution": [[640, 480]],
                "intrinsics": [
                    {
                        "camera_type": "pinhole-radtan8",
                        "intrinsics": dict(
                            zip(
                                [
                                    "fx",
                                    "fy",
                                    "cx",
                                    "cy",
                                    "k1",
                                    "k2",
                                    "p1",
                                    "p2",
                                    "k3",
                                    "k4",
                                    "k5",
                                    "k6",
                                ],
                                (500, 510, 320, 240, -0.2, 0.05, *[0] * 6),
                            )
                        ),
                    }
                ],
            }
        },
        indent=4,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_other_programs_calibrations(name, tmp_path):
    (tmp_path / "camera").write_text(FILES[name])
    true = Camera(None, K.split(), D.split())
    assert np.allclose(read_calibration(tmp_path / "camera").ray((30, 400)), true.ray((30, 400)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            FILES["Basalt"].replace("pinhole-radtan8", "ds"),
            "Basalt's lens model 'ds' is not one of",
        ),
        (FILES["VINS"].replace("PINHOLE", "MEI"), "VINS's lens model 'MEI'"),
        (FILES["OpenCV XML"][:200], "as XML"),
        (FILES["ini"].replace("distortion", "other"), "missing"),
        ("a: 1", "ORB-SLAM3"),
    ],
)
def test_a_calibration_that_cannot_be_used_is_named(text, words, tmp_path):
    (tmp_path / "camera").write_text(text)
    with pytest.raises(InputError, match=words):
        read_calibration(tmp_path / "camera")
