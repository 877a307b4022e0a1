"""The batch fit: surveys, their growth, calibration from a wrong start, and smoothing."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import recordings
from recordings import alignment, events_of
from replay import COMMAND, measure

from so3_observer.bags.writer import write_bag
from so3_observer.commands.calibrate import calibrate
from so3_observer.commands.replay import ReplayOptions, replay
from so3_observer.geometry import so3
from so3_observer.simulation.sensors import LINE_OF_SIGHT, TF, TF_STATIC
from so3_observer.storage.marker_map import read_marker_map

LATE_NS = 30_000_000
WITH_A_MOCAP = ("tumvi-room1", "tumvi-room4", "euroc-V1_02_medium", "euroc-V2_02_medium")
SURVEYS = {"umd-mapping": "umd", "euroc-april-a": "euroc-april-a"}


def recover(bags: Path, name: str, folder: Path) -> None:
    mocap, events = name in WITH_A_MOCAP, events_of(bags, name)
    write_bag(
        folder / name,
        (
            event._replace(data=event.data._replace(stamp_ns=event.data.stamp_ns + LATE_NS))
            if event.topic == LINE_OF_SIGHT
            else event
            for event in events
            if mocap or event.topic != TF
        ),
    )
    true = next(link.quat_xyzw for link in events[0].data if link.child.endswith("optical"))
    wrong = so3.multiply(so3.exp(so3.scaled(so3.unit((1.0, 2.0, -1.0)), np.radians(60))), true)
    parameters = {"camera_rotation_xyzw": wrong}
    if not mocap:
        parameters = {
            "marker_map": str(bags / f"{name}.map.yaml"),
            "cameras.cam0_optical.camera_rotation_xyzw": wrong,
        }
    start = time.perf_counter()
    _, found = calibrate(folder / name, parameters)
    print(
        f"{name}: mounting {np.degrees(so3.distance(found['camera_rotation_xyzw'], true)):.3f} "
        f"deg off, camera {1e3 * found['camera_time_offset'] + LATE_NS / 1e6:+.1f} ms, "
        f"mocap {1e3 * found.get('mocap_time_offset', np.nan):+.1f} ms, in "
        f"{time.perf_counter() - start:.0f} s"
    )


def smoothing(data: Path, folder: Path) -> None:
    """Print the smoothed path's scores, and their shares of the live estimate's."""
    sparse = data / "sparse"
    for group, names in recordings.SPARSE.items():
        pairs = []
        for name in names:
            parameters = {"marker_map": str(sparse / f"{name}.map.yaml")}
            parameters["odometry_topic"] = "/odom" * (name in recordings.WHEELED)
            replay(sparse / name, folder, parameters, ReplayOptions(report=False, smooth=True))
            results = (
                recordings.from_csv(folder / f"{file}.csv") for file in ("estimate", "smoothed")
            )
            pairs.append([recordings.score(sparse, name, result) for result in results])
        live, best = map(recordings.of_group, zip(*pairs))
        print(
            f"{group}: {best.attitude:.2f} deg ({best.attitude / live.attitude:.2f} of live) "
            f"[{best.beyond:.1%}, {best.sigma_ratio:.1f}], {1e3 * best.position_90:.0f} mm "
            f"({best.position_90 / live.position_90:.2f}) [{best.position_beyond:.1%}, "
            f"{best.position_sigma_ratio:.1f}]",
            flush=True,
        )


def survey(bag: Path, true_map: Path, out: Path, *options: object) -> None:
    true = read_marker_map(true_map)
    sizes = (f"{id_}={marker.size}" for id_, marker in true.items())
    words = ("--size", next(iter(true.values())).size, *sizes, "-p", "position_source:=markers")
    seconds, memory = measure(*COMMAND, "survey", bag, *words, "--out", out, *options)
    found = {id_: marker for id_, marker in read_marker_map(out).items() if id_ in true}
    rotation, _, rms = alignment(found, true)
    tilt = np.degrees(np.arccos(min(rotation[2, 2], 1.0)))
    sigma = np.sqrt(np.mean([3.0 * marker.sigma**2 for marker in found.values()]))
    scale = recordings.scale_error(found, true)
    shape = alignment(recordings.scaled(found, 1.0 / (1.0 + scale)), true)[2]
    print(
        f"{bag.name}: {len(found)} of {len(true)} markers, {1e3 * rms:.2f} mm RMS (stated "
        f"{1e3 * sigma:.1f}), scale {scale:+.2%} and {1e3 * shape:.2f} mm beside that, "
        f"{tilt:.2f} deg from level, {seconds:.0f} s, {memory:.0f} MiB",
        flush=True,
    )


def surveys(data: Path, folder: Path) -> None:
    out, sparse = folder / "map.yaml", data / "sparse"
    for name, scene in SURVEYS.items():
        survey(data / "bags" / name, data / f"bags/{scene}.all-markers.yaml", out)
    for name in recordings.WHEELED:
        survey(sparse / name, sparse / f"{name}.map.yaml", out, "-p", "odometry_topic:=/odom")
    for name in recordings.SPARSE["webcam"]:
        events = events_of(sparse, name)
        write_bag(folder / name, (event for event in events if event.topic != TF_STATIC))
        survey(folder / name, sparse / f"{name}.map.yaml", out, "--calibrate", folder / "rig.yaml")
    survey(data / "field/tagslam-building", data / "field/tagslam-building.map.yaml", out)


def growth(_: Path, folder: Path) -> None:
    """Two laps of a simulated building, with a marker every 1.5 m."""
    for markers in (50, 100, 200):
        bag = folder / f"building-{markers}"
        scene = f"markers:={markers} block:={markers / 22} duration:={6 * markers}"
        scene += " robot:=differential render:=false imu_rate:=100 camera_rate:=15"
        measure(*COMMAND, "simulate", "--out", bag, *(f"-s{word}" for word in scene.split()))
        survey(bag, bag / "true_map.yaml", folder / "map.yaml", "-p", "odometry_topic:=/odom")


def rigs(data: Path, folder: Path) -> None:
    for name in (*WITH_A_MOCAP, "euroc-april-a"):
        recover(data / "bags", name, folder)


def main() -> None:
    parts = {part.__name__: part for part in (surveys, growth, rigs, smoothing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with bags/, sparse/ and field/")
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](arguments.data, Path(folder))


if __name__ == "__main__":
    main()
