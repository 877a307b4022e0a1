"""Marker detection on one thread: in rendered 1080p sequences, or in a drone's pictures.

The rendered images have markers on clutter, through a distorting lens, with blur and noise.
"""

import argparse
import time
from pathlib import Path

import cv2
import numpy as np

from so3_observer.bags.reader import Bag
from so3_observer.geometry import batch
from so3_observer.parameters.stage_settings import MarkerSettings
from so3_observer.simulation.render import Renderer
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.stages.marker_stage import MarkerStage
from so3_observer.storage.marker_map import read_marker_map
from so3_observer.vision import apriltag, images
from so3_observer.vision.aruco import Detector, refine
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
        "OpenCV's default": lambda grey: [refine(grey, item, 8) for item in opencv.detect(grey)],
        "AprilTag 3, default": apriltag.AprilTagDetector("tag36h11", 1).detect,
        "AprilTag 3, no decimation": lambda grey: [
            apriltag.as_detection(item.tag_id, item.corners) for item in full.detect(grey)
        ],
    }
    totals = {name: [0.0, 0, 0, []] for name in detectors}  # seconds, found, false, corner errors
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
            totals[name][3] += list(cv2.perspectiveTransform(points[None], homography)[0] - pixels)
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
    print("| detector | of what any finds | ms a picture | corner noise, px | false ids |")
    for name, (seconds, count, false, errors) in totals.items():
        noise = np.sqrt(2.0 * np.mean(np.square(errors)))
        print(
            f"| {name} | {count / by_any:.1%} | {1e3 * seconds / len(pictures):.2f} | {noise:.3f} "
            f"| {false} |"
        )


def board(field: Path) -> None:
    """A Kalibr board through a fisheye. AprilTag 3 cannot read its border of two bits."""
    with Bag(field / "tumvi-board") as bag:
        pictures = [
            images.decode(item) for *_, item in bag.messages(["/cam0/image_raw/compressed"])
        ]
    true = read_marker_map(field / "tumvi-board.map.yaml")
    print("| detector | tags on the board | ms a picture | false ids |")
    for name, detector in (
        ("ours", MarkerTracker("APRILTAG_36h11", 2)),
        ("AprilTag 3, default", apriltag.AprilTagDetector("tag36h11", 1)),
    ):
        start = time.perf_counter()
        ids = [item.id for grey in pictures for item in detector.detect(grey)]
        each, right = (time.perf_counter() - start) / len(pictures), sum(i in true for i in ids)
        print(f"| {name} | {right} | {1e3 * each:.2f} | {len(ids) - right} |")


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
