"""Gazebo's drives in a warehouse: localisation, the surveyed maps, and three detectors' corners.

A drive is a bag whose folder also has `truth.tum` (the IMU), `true_map.yaml` and `rig.json`.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from itertools import chain, combinations, pairwise
from math import dist
from pathlib import Path

import cv2
import numpy as np
from plain_filter import with_plain_filter
from recordings import Result, Score, alignment, read_events, run_on, scale_error, score_from
from replay import COMMAND, measure

from so3_observer.bags.reader import Bag
from so3_observer.bags.trajectory import TruthFile
from so3_observer.geometry import batch, so3
from so3_observer.messages.records import read_stamp
from so3_observer.parameters.parameter_files import read_parameters
from so3_observer.storage.marker_map import read_marker_map
from so3_observer.vision import apriltag, aruco, images
from so3_observer.vision.tracker import MarkerTracker

DICTIONARY = "DICT_6X6_250"
QUAT_LINK_OPTICAL = (-0.5, 0.5, -0.5, 0.5)
SIDES = (0, 20, 30, 50, 1000)  # pixels; the classes of apparent size
WHEELS = ("-p", "odometry_topic:=/odom")


def pictures(drive: Path) -> Iterator[tuple[np.ndarray, dict[int, np.ndarray]]]:
    """Yield each image, and the true corners of the markers that are in front of the camera."""
    rig, truth = json.loads((drive / "rig.json").read_text()), TruthFile(drive / "truth.tum")
    markers = read_marker_map(drive / "true_map.yaml")
    with Bag(drive) as bag:
        K = np.reshape(next(bag.messages(["/camera/camera_info"]))[2].k, (3, 3)).copy()
        K[:2, 2] -= 0.5  # Gazebo counts from the image's corner, OpenCV from the first pixel.
        for *_, message in bag.messages(["/camera/image_raw/compressed"]):
            stamp = np.array([read_stamp(message.header)])
            quat = truth(stamp)[0]
            place = truth.positions(stamp)[0] + batch.rotate(
                quat, np.subtract(rig["camera"], rig["imu"])
            )
            R = batch.matrix(batch.multiply(quat, so3.multiply(rig["true"], QUAT_LINK_OPTICAL)))
            points = {id_: (item.corners() - place) @ R @ K.T for id_, item in markers.items()}
            corners = {id_: p[:, :2] / p[:, 2:] for id_, p in points.items() if p[:, 2].min() > 0}
            yield images.decode(message), corners


def mean_side(corners: np.ndarray) -> np.ndarray:
    return np.linalg.norm(corners - np.roll(corners, 1, axis=-2), axis=-1).mean(axis=-1)


def corner_errors(found: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """Return by how much the sides are too short, and each coordinate's RMS error beside that."""
    shrinkage = float(np.mean(mean_side(true) - mean_side(found)))
    spokes = true - true.mean(axis=1, keepdims=True)
    errors = found - true + shrinkage * spokes / mean_side(true)[:, None, None]
    return shrinkage, float(np.sqrt(np.mean(errors**2)))


def apriltag_3() -> apriltag.AprilTagDetector:
    """Return AprilTag 3 with its defaults, and DICT_6X6_250's codes in the place of tag36h11's."""
    detector = apriltag.AprilTagDetector("tag36h11", 1)
    libc, handle = detector.library.libc, detector.library.tag_detector_ptr
    family = detector.library.tag_families["tag36h11"]
    libc.apriltag_detector_remove_family(handle, family)
    codes = family.contents
    codes.ncodes = 250
    for id_ in range(codes.ncodes):
        white = aruco.draw(DICTIONARY, id_, 1)[::-1, ::-1] > 0
        bits = [white[codes.bit_y[bit], codes.bit_x[bit]] for bit in range(codes.nbits)]
        codes.codes[id_] = int("".join("01"[int(bit)] for bit in bits), 2)
    libc.apriltag_detector_add_family_bits(handle, family, 2)
    return detector


def corners(drives: list[Path], _: Path) -> None:
    """Compare the detectors on the markers that all of them find, by apparent size."""
    subpixel = aruco.Detector(DICTIONARY, cornerRefinementMethod=cv2.aruco.CORNER_REFINE_SUBPIX)
    detectors = {
        "ours": MarkerTracker(DICTIONARY).detect,
        "OpenCV, CORNER_REFINE_SUBPIX": subpixel.detect,
        "AprilTag 3, default": apriltag_3().outlines,
    }
    seconds, counts = dict.fromkeys(detectors, 0.0), dict.fromkeys(detectors, 0)
    rows, frames = [], 0
    for grey, true in chain.from_iterable(map(pictures, drives)):
        found, frames = [true], frames + 1
        for name, detect in detectors.items():
            start = time.perf_counter()
            found.append(dict(detect(grey)))
            seconds[name] += time.perf_counter() - start
            counts[name] += len(found[-1].keys() & true)
        rows += [[own[id_] for own in found] for id_ in set(true).intersection(*found)]
    true, *found = np.array(rows, float).swapaxes(0, 1)
    classes = [(low <= mean_side(true)) & (mean_side(true) < high) for low, high in pairwise(SIDES)]
    print(f"Shrinkage of a side / scatter, in px. Sides from {SIDES[:-1]} px:", np.sum(classes, 1))
    for name, own in zip(detectors, found):
        cells = ["{:+.2f} / {:.2f}".format(*corner_errors(own[at], true[at])) for at in classes]
        each = 1e3 * seconds[name] / frames
        print(f"| {name} | {' | '.join(cells)} | {counts[name]} found | {each:.1f} ms |")


def map_errors(found: dict, true: dict) -> str:
    """Align the map by a rigid motion, and give its RMS error, its scale, and its worst marker."""
    rotation, shift, rms = alignment(found, true)
    ours, theirs = (np.array([own[id_].position for id_ in found]) for own in (found, true))
    ours = ours @ rotation.T + shift
    scale = scale_error(found, true)
    sigmas = np.array([marker.sigma for marker in found.values()])
    worst = (np.linalg.norm(ours - theirs, axis=1) / sigmas).max()
    return (
        f"{len(found)} of {len(true)}, {100 * rms:.1f} cm, {scale:+.2%}, "
        f"sigmas {100 * np.sqrt(np.mean(sigmas**2)):.1f} cm, worst {worst:.1f} sigma"
    )


def surveys(drives: list[Path], folder: Path) -> None:
    """Survey each drive as the manual says, and again with the longest distance taped."""
    out = folder / "map.yaml"
    for drive in drives:
        true = read_marker_map(drive / "true_map.yaml")
        words = ("survey", drive, "--size", 0.16, *WHEELS, "--calibrate", folder / "rig.yaml")
        measure(*COMMAND, *words, "--out", out)
        plain = read_marker_map(out)
        metres, a, b = max(
            (dist(true[a].position, true[b].position), a, b) for a, b in combinations(plain, 2)
        )
        measure(*COMMAND, *words, "--out", out, "--distance", a, b, f"{metres:.2f}")
        taped = read_marker_map(out)
        print(
            f"| {drive.name} | {map_errors(plain, true)} | {map_errors(taped, true)} |", flush=True
        )


def score_drive(result: Result, truth: TruthFile) -> Score:
    return score_from(result.stamps_ns[0] + 3e9, truth, result)


def scored(result: Result, truth: TruthFile) -> str:
    score = score_drive(result, truth)
    return (
        f"{score.attitude:.2f} [{score.beyond:.1%}], "
        f"{100 * score.position_90:.1f} cm [{score.position_beyond:.1%}]"
    )


def truth_in(surveyed: dict, true: dict, drive: Path, folder: Path) -> TruthFile:
    """Move a drive's truth by the yaw and the shift that bring the true map to a surveyed one."""
    ours, theirs = (np.array([own[id_].position for id_ in surveyed]) for own in (surveyed, true))
    a, b = ((points - points.mean(axis=0)) @ (1.0, 1j, 0.0) for points in (ours, theirs))
    turn, rows = so3.exp((0.0, 0.0, np.angle(np.vdot(b, a)))), np.loadtxt(drive / "truth.tum")
    rows[:, 1:4] = batch.rotate(turn, rows[:, 1:4] - theirs.mean(axis=0)) + ours.mean(axis=0)
    rows[:, 4:] = batch.multiply(turn, rows[:, 4:])
    np.savetxt(folder / "truth.tum", rows, "%.7f")
    return TruthFile(folder / "truth.tum")


def localisation(drives: list[Path], folder: Path) -> None:
    """Run each drive on its true map, and where they fit on the first drive's survey and rig."""
    out, rig, first = folder / "map.yaml", folder / "rig.yaml", drives[0]
    measure(*COMMAND, "survey", first, "--size", 0.16, *WHEELS, "--calibrate", rig, "--out", out)
    print("| drive | true map | the plain filter | surveyed map and rig |")
    for drive in drives:
        events, path = read_events(drive, {"odometry_topic": "/odom"}), drive / "true_map.yaml"
        true, truth = read_marker_map(path), TruthFile(drive / "truth.tum")
        cells = [
            scored(run_on(events, {"marker_map": str(path), "odometry_topic": "/odom"}), truth),
            scored(with_plain_filter(events, true, truth), truth),
        ]
        if all((drive / n).read_text() == (first / n).read_text() for n in (path.name, "rig.json")):
            moved = truth_in(read_marker_map(out), true, drive, folder)
            cells.append(scored(run_on(events, read_parameters(rig)), moved))
        print(f"| {drive.name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (localisation, surveys, corners)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drives", type=Path, nargs="+")
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    for name in [arguments.only] if arguments.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](arguments.drives, Path(folder))


if __name__ == "__main__":
    main()
