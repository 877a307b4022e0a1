"""The corners' accuracy, on made images whose true corners are known exactly."""

import cv2
import numpy as np
import pytest

from so3_observer.geometry import batch
from so3_observer.simulation.render import Renderer
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.vision import apriltag, aruco
from so3_observer.vision.aruco import Detection
from so3_observer.vision.pattern_fit import PatternFit
from so3_observer.vision.tracker import MarkerTracker

FINE = 5  # subpixels a pixel, along each axis
SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)], np.float32)
SLOW_TO_LOAD = ("tagCircle49h12", "tagCustom48h12", "tagStandard52h13")  # half a minute each
MARKER = np.pad(aruco.draw("6X6_250", 3, 1), 2, constant_values=255)


def photograph(cells, border, side, seed, *, light=0.0, cover=0.0, left=0, blur=0.8, size=200):
    """Return an image of some cells in perspective, and the corners of their middle `border`.

    The lens blurs in linear light, and then come a gamma curve, noise and JPEG. `light` is the
    share by which the light changes over the marker, and `cover` that of its side behind a bar.
    """
    random = np.random.default_rng(seed)
    turn = cv2.getRotationMatrix2D((0, 0), random.uniform(0, 360), 0.5 * side)[:, :2]
    corners = (SQUARE + random.uniform(-0.12, 0.12, (4, 2))) @ turn.T + random.random(2)
    corners += (0.5 * size - left, 0.5 * size)
    homography = cv2.getPerspectiveTransform(np.float32(corners), SQUARE)
    pixels = (np.arange(size * FINE, dtype=np.float32) + 0.5) / FINE - 0.5
    x, y = np.meshgrid(pixels, pixels)
    u, v = np.moveaxis(cv2.perspectiveTransform(np.dstack([x, y]), homography), 2, 0)
    column, row = (np.floor(0.5 * (border * w + len(cells))).astype(int) for w in (u, v))
    white = np.pad(cells > 0, 1, constant_values=True)
    shades = np.where(
        white[row.clip(-1, len(cells)) + 1, column.clip(-1, len(cells)) + 1], 0.6, 0.02
    )
    shades *= np.clip(1.0 + 0.5 * light * u, 0.2, 1.6)
    shades[(np.abs(v - 0.2) < cover) & (u > 0.8)] = 0.15
    shades = cv2.resize(cv2.GaussianBlur(shades, (0, 0), blur * FINE), (size, size), None, 0, 0, 3)
    grey = 255.0 * shades ** (1 / 2.2) + random.normal(0.0, 2.0, shades.shape)
    jpeg = cv2.imencode(".jpg", grey.clip(0, 255).round().astype(np.uint8), (1, 80))[1]
    return cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE), corners


def mean_side(corners):
    return np.linalg.norm(corners - np.roll(corners, 1, axis=-2), axis=-1).mean()


def errors(detect, photographs):
    """Return by how much the sides are too short, and the corners' RMS error, in pixels."""
    found, true = np.swapaxes([(detect(grey)[0].corners, own) for grey, own in photographs], 0, 1)
    return mean_side(true) - mean_side(found), np.sqrt(np.mean((found - true) ** 2))


def fresh(dictionary="6X6_250", border_bits=1):
    return MarkerTracker(dictionary, border_bits, track=False).detect


@pytest.mark.parametrize("side", [30, 45, 110])
def test_blur_and_gamma_shrink_the_outline_but_not_our_corners(side):
    photographs = [photograph(MARKER, 8, side, seed) for seed in range(6)]
    subpixel = aruco.Detector("6X6_250", cornerRefinementMethod=cv2.aruco.CORNER_REFINE_SUBPIX)
    assert errors(subpixel.detect, photographs[:1])[0] > 0.6
    shrinkage, rms = errors(fresh(), photographs)
    assert abs(shrinkage) < 0.15 and rms < 0.12


def test_a_large_sharp_marker_is_not_sheared():
    photographs = [photograph(MARKER, 8, 260, seed, blur=0.4, size=440) for seed in range(3)]
    assert errors(fresh(), photographs)[1] < 0.14


@pytest.mark.parametrize("name", sorted(aruco.DICTIONARIES))
def test_every_dictionary(name):
    cells = np.pad(aruco.draw(name, 3, 1), 2, constant_values=255)
    shrinkage, rms = errors(fresh(name), [photograph(cells, len(cells) - 4, 50, 0)])
    assert abs(shrinkage) < 0.25 and rms < 0.18


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[pytest.mark.long] * (name in SLOW_TO_LOAD))
        for name in apriltag.OWN_FAMILIES + apriltag.OPENCVS_FAMILIES
    ],
)
def test_every_family_of_apriltag_3(family):
    pytest.importorskip("pyapriltags", reason="AprilTag 3's families need pyapriltags")
    detector = apriltag.AprilTagDetector(family, 1)
    photographs = [photograph(detector.picture(3), detector.cells, 50, seed) for seed in range(2)]
    shrinkage, rms = errors(detector.detect, photographs)
    assert abs(shrinkage) < 0.2 and rms < 0.5 * errors(detector.outlines, photographs)[1]


def test_a_board_whose_squares_touch_the_marker():
    cells = np.pad(aruco.draw("APRILTAG_36h11", 3, 1, 2), 3, constant_values=255)
    cells[np.ix_(*[[0, 1, 2, -3, -2, -1]] * 2)] = 0
    photographs = [photograph(cells, 10, 50, seed) for seed in range(3)]
    shrinkage, rms = errors(fresh("APRILTAG_36h11", 2), photographs)
    assert abs(shrinkage) < 0.2 and rms < 0.15


def refined(grey, corners):
    """Start from corners that are half a pixel inside, as an outline's are."""
    spokes = batch.unit(corners - corners.mean(axis=0))
    rough = np.float32(corners - 0.5 * spokes)
    fit = PatternFit(lambda id_: aruco.pattern("6X6_250", 1, id_), 8)
    return fit.refine(grey, [Detection(3, rough)])[0].corners, rough


@pytest.mark.parametrize(
    "trouble",
    [{"light": 0.9}, {"cover": 0.2}, {"left": 73}, {"blur": 1.8}],
    ids=["uneven light", "a covered edge", "at the image's edge", "out of focus"],
)
def test_troubles_cost_little(trouble):
    photographs = [photograph(MARKER, 8, 50, seed, **trouble) for seed in range(5)]
    misses = [refined(grey, true)[0] - true for grey, true in photographs]
    assert np.sqrt(np.mean(np.square(misses))) < 0.18


def test_the_outline_stays_where_the_cells_are_too_small_or_the_pattern_is_absent():
    grey, corners = photograph(MARKER, 8, 9, 0)
    assert np.array_equal(*refined(grey, corners))
    grey, corners = photograph(MARKER, 8, 50, 0)
    for blank in (0 * grey, 0 * grey + 255):
        assert np.allclose(*refined(blank, corners), atol=0.01)


def test_rendered_through_a_distorting_lens_with_gamma_and_jpeg():
    settings = {"gamma": 2.2, "blur": 1.0, "jpeg_quality": 70}
    scene = Scene(SceneSettings(image_size=(960, 720), marker_size=0.5, motion=2.0, **settings))
    assert abs(scene.camera.distortion[0]) > 0.05
    renderer, tracker, pairs = Renderer(scene, "6X6_250"), MarkerTracker("6X6_250"), []
    spokes = 0.25 * np.array([(-1, 1, 0), (1, 1, 0), (1, -1, 0), (-1, -1, 0)])
    for time in np.arange(0.0, 4.0, 0.2):
        found = dict(tracker.detect(renderer.render(time)))
        for id_, centre, quat in zip(scene.marker_ids, *scene.in_camera(time)):
            if id_ in found:
                points = centre + batch.rotate(quat, spokes)
                pairs.append((found[id_], [scene.camera.project(point) for point in points]))
    found, true = np.swapaxes(pairs, 0, 1)
    assert len(pairs) > 20 and abs(mean_side(true) - mean_side(found)) < 0.15
    assert np.sqrt(np.mean((found - true) ** 2)) < 0.12
