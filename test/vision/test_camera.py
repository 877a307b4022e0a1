"""Image encodings, CameraInfo, lens models and calibration files."""

import struct
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from so3_observer import InputError
from so3_observer.geometry import batch, so3
from so3_observer.parameters.stage_settings import MarkerSettings
from so3_observer.simulation.render import Renderer
from so3_observer.simulation.ros_messages import MessageBuilder
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import CAMERA_INFO, Event, Picture
from so3_observer.stages.marker_stage import MarkerStage
from so3_observer.vision.calibration import read_calibration
from so3_observer.vision.camera import Camera

SCENE = Scene(SceneSettings(image_size=(1280, 960)))
GREY = Renderer(SCENE, "DICT_6X6_250").render(0.0)
TRUTH = batch.unit(SCENE.in_camera(0.0)[0])
BUILDER = MessageBuilder(lambda _, **fields: SimpleNamespace(**fields))
HEADER = BUILDER.header(5, "camera")
K = (420.0, 0.0, 318.0, 0.0, 425.0, 243.0, 0.0, 0.0, 1.0)


def info(**changes):
    message = BUILDER.build(Event(0, CAMERA_INFO, Picture(999, "camera", SCENE.camera)))
    return SimpleNamespace(**{**vars(message), **changes})


def raw(pixels, encoding="mono8", padding=0):
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1).view(np.uint8)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=99)
    height, width = pixels.shape[:2]
    return SimpleNamespace(
        header=HEADER,
        height=height,
        width=width,
        encoding=encoding,
        step=rows.shape[1],
        is_bigendian=pixels.dtype.byteorder == ">",
        data=rows.tobytes(),
    )


def compressed(extension, format_, pixels=GREY):
    return SimpleNamespace(
        header=HEADER, format=format_, data=cv2.imencode(extension, pixels)[1].tobytes()
    )


def stage_with(camera_info=None, **settings):
    stage = MarkerStage(MarkerSettings(**settings))
    stage.set_camera_info(camera_info or info())
    return stage


def assert_right(sightings, degrees=0.015):
    assert (sightings.stamp_ns, sightings.frame, list(sightings.vectors)) == (5, "camera", [1, 2])
    assert (
        np.degrees(np.linalg.norm(list(sightings.vectors.values()) - TRUTH, axis=1)).max() < degrees
    )


def layers(*planes):
    return np.dstack([GREY if plane is None else np.full_like(GREY, plane) for plane in planes])


WIDE = GREY.astype(np.uint16) * 256
IMAGES = {
    **{
        name: raw(GREY, name)
        for name in ("mono8", "8UC1", "bayer_rggb8", "bayer_bggr8", "bayer_gbrg8", "bayer_grbg8")
    },
    **{name: raw(WIDE, name) for name in ("mono16", "16UC1", "bayer_rggb16")},
    **{name: raw(layers(None, None, None), name) for name in ("rgb8", "bgr8", "8UC3")},
    **{name: raw(layers(None, None, None, 255), name) for name in ("rgba8", "bgra8")},
    **{name: raw(layers(128, None), name) for name in ("yuv422", "uyvy")},
    **{name: raw(layers(None, 128), name) for name in ("yuv422_yuy2", "yuyv")},
    "rgb16": raw(np.dstack([WIDE] * 3), "rgb16"),
    "twelve bits": raw(WIDE // 16, "mono16"),
    "big-endian": raw(WIDE.astype(">u2"), "mono16"),
    "padded": raw(GREY, padding=13),
    "padded colour": raw(layers(None, None, None), "bgr8", padding=5),
    "padded big-endian": raw(WIDE.astype(">u2"), "16UC1", padding=6),
    **{
        f"jpeg as {name!r}": compressed(".jpg", name)
        for name in ("jpeg", "jpg", "rgb8; jpeg compressed bgr8", "")
    },
    "png": compressed(".png", "mono8; png compressed "),
    "png of 16 bits": compressed(".png", "png", WIDE),
}


@pytest.mark.parametrize("name", IMAGES)
def test_every_encoding_gives_the_true_lines_of_sight(name):
    assert_right(stage_with().process_message(IMAGES[name]))


def cut(message):
    return SimpleNamespace(**{**vars(message), "data": message.data[: len(message.data) // 2]})


HUGE_PNG = (
    b"\x89PNG\r\n\x1a\n" + struct.pack(">I4sII", 13, b"IHDR", 60_000, 60_000) + bytes(30) + b"IEND"
)


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (cut(raw(GREY)), "truncated"),
        (cut(compressed(".jpg", "jpeg")), "truncated"),
        (cut(compressed(".png", "png")), "truncated"),
        (SimpleNamespace(header=HEADER, format="h264", data=b"\0\0\0\1"), "neither JPEG nor PNG"),
        (SimpleNamespace(header=HEADER, format="png", data=b""), "neither JPEG nor PNG"),
        (SimpleNamespace(header=HEADER, format="png", data=HUGE_PNG), "64 megapixels"),
        (
            SimpleNamespace(**{**vars(raw(GREY)), "width": 99_999, "height": 99_999}),
            "64 megapixels",
        ),
        (raw(GREY, "32FC2"), "encoding '32FC2'"),
    ],
)
def test_a_bad_image_is_dropped_with_the_reason(message, words):
    stage = stage_with()
    assert stage.process_message(message) is None
    assert words in stage.health.problems["image_invalid"].text
    assert_right(stage.process_message(raw(GREY)))


def test_camera_info_may_come_late_and_once():
    stage = MarkerStage(MarkerSettings())
    assert stage.process_message(raw(GREY)) is None and "CameraInfo" in stage.waiting_for()
    stage.set_camera_info(info())
    for _ in range(3):
        assert_right(stage.process_message(raw(GREY)))


def test_a_zero_k():
    stage = stage_with(info(k=np.zeros(9)))
    assert stage.process_message(raw(GREY)) is None
    assert (
        "not calibrated; set calibration_file" in stage.health.problems["camera_info_invalid"].text
    )


def test_another_size_binning_and_roi():
    half = cv2.resize(GREY, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    stage = stage_with()
    assert stage.process_message(raw(half)) is None
    assert "scale_calibration" in stage.health.problems["calibration_mismatch"].text
    assert_right(stage_with(scale_calibration=True).process_message(raw(half)), 0.025)
    assert_right(stage_with(info(binning_x=2, binning_y=2)).process_message(raw(half)), 0.025)
    roi = SimpleNamespace(x_offset=100, y_offset=60, width=1100, height=800)
    assert_right(stage_with(info(roi=roi)).process_message(raw(GREY[60:860, 100:1200])))
    both = info(roi=roi, binning_x=2, binning_y=2)
    assert_right(stage_with(both).process_message(raw(half[30:430, 50:600])), 0.025)


@pytest.mark.parametrize("settings", [{"rectified": True}, {"image_topic": "/camera/image_rect"}])
def test_rectified_images(settings):
    P = np.array([[800.0, 0, 630, 0], [0, 800, 470, 0], [0, 0, 1, 0]])
    R = batch.matrix(so3.exp((0.01, -0.02, 0.01)))
    camera = SCENE.camera
    maps = cv2.initUndistortRectifyMap(
        np.reshape(camera.K, (3, 3)), np.array(camera.distortion), R, P, camera.size, cv2.CV_32FC1
    )
    stage = stage_with(info(p=P.ravel(), r=R.ravel()), **settings)
    assert_right(stage.process_message(raw(cv2.remap(GREY, *maps, cv2.INTER_LINEAR))))


def assert_round_trip(camera):
    width, height = camera.size or (640, 480)
    for x in np.linspace(0, width - 1, 15):
        for y in np.linspace(0, height - 1, 15):
            assert np.hypot(*np.subtract(camera.project(camera.ray((x, y))), (x, y))) < 0.01


@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        ("plumb_bob", (-0.36, 0.11, 0.001, 0.0005, 0.0)),
        ("rational_polynomial", (0.5, 0.1, 0.001, -0.002, 0.01, 0.8, 0.05, 0.02)),
        ("rational_polynomial", (-0.1, 0.02, 0.001, 0, 0, 0.1, 0, 0, 0.002, 0.001, -0.002, 0.001)),
        ("equidistant", (-0.01, 0.05, -0.05, 0.01)),
        ("fisheye", (0.02, 0.0, 0.001, 0.0)),
    ],
)
def test_lens_models_match_opencv_and_invert_out_to_the_corners(model, distortion):
    camera = Camera((640, 480), K, distortion, model)
    rays = np.random.default_rng(9).uniform((-0.7, -0.5, 1), (0.7, 0.5, 1), (30, 1, 3))
    project = cv2.projectPoints if len(distortion) > 4 else cv2.fisheye.projectPoints
    theirs = project(rays, np.zeros(3), np.zeros(3), np.reshape(K, (3, 3)), np.array(distortion))[0]
    assert np.allclose([camera.project(ray) for ray in rays[:, 0]], theirs[:, 0], atol=1e-6)
    assert_round_trip(camera)


def test_a_fisheye_sees_behind_itself_and_a_folded_model_gives_no_ray():
    wide = Camera((640, 480), (200.0, 0, 320, 0, 200, 240, 0, 0, 1), (0, 0, 0, 0), "equidistant")
    assert wide.ray((0, 0))[2] == pytest.approx(np.cos(2.0))
    folded = replace(wide, model="plumb_bob", distortion=(-0.5,))
    assert folded.line_of_sight(np.array([[0.0, 0], [30, 0], [30, 30], [0, 30]])) is None


@pytest.mark.parametrize(
    ("name", "fx", "model"),
    [
        ("calibrations/depthai_left.yaml", 872.2578, "plumb_bob"),
        ("calibrations/fdcl_gwu_calibration_params.yml", 1679.4271, "plumb_bob"),
        ("calibrations/miluv_camchain_imucam.yaml", 426.8825, "radtan"),
        ("calibrations/openvins_rs_t265.yaml", 282.0200, "equidistant"),
        ("calibrations/raspicam_v2_1280x720.yaml", 1276.7046, "plumb_bob"),
        ("calibrations/usb_cam.yaml", 438.7834, "plumb_bob"),
        ("photos/fisheye/euroc_cam0_sensor.yaml", 458.654, "radial-tangential"),
        ("photos/fisheye/tumvi_512_kalibr_imucam_chain.yaml", 190.9785, "equidistant"),
        ("photos/opencv/tutorial_camera_params.yml", 628.158, "plumb_bob"),
    ],
)
def test_real_calibration_files(name, fx, model, shared):
    camera = read_calibration(shared / "data" / name)
    assert (camera.K[0], camera.model) == (pytest.approx(fx, abs=1e-4), model)
    assert_round_trip(camera)


def test_a_calibration_file_stands_in_for_camera_info(tmp_path):
    path, k = tmp_path / "chain.yaml", SCENE.camera.K
    path.write_text(
        f"cam1:\n  intrinsics: {[k[0], k[4], k[2], k[5]]}\n  distortion_model: radtan\n"
        f"  distortion_coeffs: {list(SCENE.camera.distortion[:4])}\n  resolution: [1280, 960]\n"
    )
    stage = stage_with(info(k=np.zeros(9)), calibration_file=str(path), calibration_camera="cam1")
    assert_right(stage.process_message(raw(GREY)))
    with pytest.raises(InputError, match="set calibration_camera to one of cam1"):
        read_calibration(path)
