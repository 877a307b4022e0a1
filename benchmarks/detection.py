"""Marker detection in a moving 1080p sequence, against OpenCV's default full-frame detector.

The images are rendered: markers on clutter, through a distorting lens, with blur and noise.
"""

import argparse
import time

import cv2
import numpy as np

from so3_observer.geometry import batch
from so3_observer.parameters.stage_settings import MarkerSettings
from so3_observer.simulation.render import Renderer
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.stages.marker_stage import MarkerStage
from so3_observer.vision.aruco import Detector

RATE = 30.0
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=600)
    frames = parser.parse_args().frames
    cv2.setNumThreads(1)
    print(f"OpenCV {cv2.__version__}, one thread, {frames} frames a case")
    print("| case | default, ms | ours, ms | ratio | found | longest miss, s | RMS error, deg |")
    for name, options in CASES.items():
        print(f"| {name} | {measure(frames, **options)} |", flush=True)


if __name__ == "__main__":
    main()
