"""Marker detection on one thread: in rendered 1080p sequences, or in a drone's pictures.

The rendered images have markers on clutter, through a distorting lens, with blur and noise.
"""

import argparse
import time
from pathlib import Path

import cv2
import numpy as np
from scipy.optimize import minimize_scalar

from so3_observer.bags.reader import Bag
from so3_observer.geometry import batch, so3
from so3_observer.parameters.stage_settings import MarkerSettings
from so3_observer.simulation.render import Renderer
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.stages.marker_stage import MarkerStage
from so3_observer.storage.marker_map import read_marker_map
from so3_observer.vision import apriltag, images
from so3_observer.vision.aruco import Detection, Detector, refine
from so3_observer.vision.camera import Camera, from_camera_info
from so3_observer.vision.tracker import MarkerTracker

RATE = 30.0
SAME_TAG = 0.12  # m on the floor; half the distance to the nearest other tag
CASES = {
    "two markers": {"markers": 2},
    "two markers, leaving and entering": {"markers": 2, "motion": 3.0},
    "two small markers, leaving and entering": {"markers": 2, "motion": 3.0, "marker_size": 0.07},
    "two tiny markers": {"markers": 2, "motion": 2.0, "marker_size": 0.045},
    "six markers, leaving and entering": {"markers": 6, "motion": 2.0, "marker_size": 0.18},
}


def measure(frames: int, **options: float) -> str:
    scene = Scene(SceneSettings(image_size=(1920, 1080), **options))
    settings = MarkerSettings()
    renderer, baseline = Renderer(scene, settings.dictionary), Detector(settings.dictionary)
    stage = MarkerStage(settings)
    stage.set_camera(scene.camera)
    seconds = np.zeros(2)
    errors: tuple[list[float], list[float]] = ([], [])
    missed = dict.fromkeys(scene.marker_ids, 0)
    longest = total = 0
    for frame in range(frames):
        image = renderer.render(frame / RATE)
        start = time.perf_counter()
        theirs = baseline.detect(image)
        middle = time.perf_counter()
        ours = stage.process(round(frame * 1e9 / RATE), "camera", image).vectors
        seconds += (middle - start, time.perf_counter() - middle)
        truth = dict(zip(scene.marker_ids, batch.unit(scene.in_camera(frame / RATE)[0])))
        theirs = [item for item in theirs if item.id in truth]
        for id_, corners in theirs:
            total += 1
            missed[id_] = 0 if id_ in ours else missed[id_] + 1
            longest = max(longest, missed[id_])
            if id_ in ours:
                errors[0].append(np.linalg.norm(scene.camera.line_of_sight(corners) - truth[id_]))
                errors[1].append(np.linalg.norm(ours[id_] - truth[id_]))
    default, tracked = 1e3 * seconds / frames
    their_error, our_error = (np.degrees(np.sqrt(np.mean(np.square(e)))) for e in errors)
    return (
        f"{default:.1f} | {tracked:.2f} | {default / tracked:.1f} | "
        f"{100 * len(errors[1]) / total:.1f}% | {longest / RATE:.2f} | "
        f"{their_error:.4f} / {our_error:.4f}"
    )


def noise(views: list[tuple[np.ndarray, np.ndarray]], size: float = 1.0) -> float:
    """Return the corners' RMS distance from one homography an image, in pixels.

    A view has (tags, 4, 2) corners on their plane and in the image. `size` scales every tag.
    """
    errors = []
    for plane, pixels in views:
        centres = plane.mean(axis=1, keepdims=True)
        points, pixels = (centres + size * (plane - centres)).reshape(-1, 2), pixels.reshape(-1, 2)
        homography = cv2.findHomography(points, pixels)[0]
        errors += list(cv2.perspectiveTransform(points[None], homography)[0] - pixels)
    return float(np.sqrt(2.0 * np.mean(np.square(errors))))


def noises(views: list[tuple[np.ndarray, np.ndarray]]) -> str:
    """A shift that all the corners share is no noise, so the tags' size is fitted too."""
    best = minimize_scalar(lambda size: noise(views, size), bounds=(0.9, 1.1), method="bounded")
    return f"{noise(views):.3f} | {best.fun:.3f} at {best.x - 1.0:+.1%}"


def real(bags: Path, stride: int) -> None:
    """The floor is flat, so one homography shows the corners' noise, and any false id."""
    import pyapriltags

    with Bag(bags / "umd-slow-circle") as bag:
        pictures = [
            images.decode(item) for *_, item in bag.messages(["/camera/image_raw/compressed"])
        ][::stride]
    floor = {
        id_: np.array(tag.corners())[:, :2]
        for id_, tag in read_marker_map(bags / "umd.all-markers.yaml").items()
    }
    opencv, full = (
        Detector("APRILTAG_36h11"),
        pyapriltags.Detector(families="tag36h11", quad_decimate=1),
    )
    detectors = {
        "ours": MarkerTracker("APRILTAG_36h11").detect,
        "ours, outlines only": MarkerTracker("APRILTAG_36h11").outlines,
        "OpenCV's default": lambda grey: [refine(grey, item, 8) for item in opencv.detect(grey)],
        "AprilTag 3, default": apriltag.AprilTagDetector("tag36h11", 1).outlines,
        "AprilTag 3, no decimation": lambda grey: [
            apriltag.as_detection(item.tag_id, item.corners) for item in full.detect(grey)
        ],
    }
    totals = {name: [0.0, 0, 0, []] for name in detectors}  # seconds, found, false, views
    by_any = 0
    for grey in pictures:
        found = {}
        for name, detect in detectors.items():
            start = time.perf_counter()
            found[name] = dict(detect(grey))
            totals[name][0] += time.perf_counter() - start
        common = sorted(set(floor).intersection(*found.values()))
        if len(common) < 4:
            continue
        points, true = np.concatenate([floor[id_] for id_ in common]), set()
        for name, tags in found.items():
            pixels = np.concatenate([tags[id_] for id_ in common])
            homography = cv2.findHomography(points, pixels)[0]
            totals[name][3].append((points.reshape(-1, 4, 2), pixels))
            back = {
                id_: cv2.perspectiveTransform(np.float64([c]), np.linalg.inv(homography))[0]
                for id_, c in tags.items()
            }
            right = {
                id_
                for id_ in tags.keys() & floor
                if np.linalg.norm((back[id_] - floor[id_]).mean(axis=0)) < SAME_TAG
            }
            totals[name][1] += len(right)
            totals[name][2] += len(tags) - len(right)
            true |= right
        by_any += len(true)
    print("| detector | of what any finds | ms an image | noise, px | size fitted | false ids |")
    for name, (seconds, count, false, views) in totals.items():
        each = 1e3 * seconds / len(pictures)
        print(f"| {name} | {count / by_any:.1%} | {each:.2f} | {noises(views)} | {false} |")


def board(field: Path) -> None:
    """A Kalibr board through a fisheye. AprilTag 3 cannot read its border of two bits."""
    with Bag(field / "tumvi-board") as bag:
        camera = from_camera_info(next(bag.messages(["/cam0/camera_info"]))[2])
        pictures = [
            images.decode(item) for *_, item in bag.messages(["/cam0/image_raw/compressed"])
        ]
    true = read_marker_map(field / "tumvi-board.map.yaml")
    corners = np.array([tag.corners() for tag in true.values()])
    corners -= corners.mean(axis=(0, 1))
    plane = dict(zip(true, corners @ np.linalg.svd(corners.reshape(-1, 3))[2][:2].T))
    detectors = {
        "ours": MarkerTracker("APRILTAG_36h11", 2).detect,
        "ours, outlines only": MarkerTracker("APRILTAG_36h11", 2).outlines,
        "AprilTag 3, default": apriltag.AprilTagDetector("tag36h11", 1).outlines,
    }
    seconds, found = dict.fromkeys(detectors, 0.0), {name: [] for name in detectors}
    for grey in pictures:
        for name, detect in detectors.items():
            start = time.perf_counter()
            found[name].append(detect(grey))
            seconds[name] += time.perf_counter() - start
    print("| detector | tags on the board | ms an image | noise, px | size fitted | false ids |")
    for name, per_image in found.items():
        right = [[item for item in items if item.id in true] for items in per_image]
        views = [
            (np.array([plane[item.id] for item in items]), undistorted(camera, items))
            for items in right
            if len(items) >= 4
        ]
        count, each = sum(map(len, right)), 1e3 * seconds[name] / len(pictures)
        false = sum(map(len, per_image)) - count
        print(f"| {name} | {count} | {each:.2f} | {noises(views) if views else '|'} | {false} |")


def undistorted(camera: Camera, found: list[Detection]) -> np.ndarray:
    """Return the corners in a pinhole camera of the same focal length that looks at them."""
    rays = np.array([camera.ray(pixel) for item in found for pixel in item.corners.tolist()])
    rays = batch.rotate(so3.between(so3.unit(rays.mean(axis=0)), (0.0, 0.0, 1.0)), rays)
    return camera.K[0] * rays[:, :2] / rays[:, 2:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=600)
    parser.add_argument("--real", type=Path, metavar="DATA", help="the folder with bags/")
    arguments = parser.parse_args()
    frames = arguments.frames
    cv2.setNumThreads(1)
    if arguments.real:
        for stride in (1, 3):  # Every third picture stands in for a faster flight.
            real(arguments.real / "bags", stride)
        board(arguments.real / "field")
        return
    print(f"OpenCV {cv2.__version__}, one thread, {frames} frames a case")
    print("| case | default, ms | ours, ms | ratio | found | longest miss, s | RMS error, deg |")
    for name, options in CASES.items():
        print(f"| {name} | {measure(frames, **options)} |", flush=True)


if __name__ == "__main__":
    main()
