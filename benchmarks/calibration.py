"""Calibration from a wrong mounting and late stamps, and the survey's accuracy and growth."""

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
from so3_observer.simulation.sensors import LINE_OF_SIGHT, TF
from so3_observer.storage.marker_map import read_marker_map

LATE_NS = 30_000_000
WITH_A_MOCAP = ("tumvi-room1", "tumvi-room4", "euroc-V1_02_medium", "euroc-V2_02_medium")
SURVEYS = {"umd-mapping": ("umd", 0.193), "euroc-april-a": ("euroc-april-a", 0.088)}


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


def smoothing(sparse: Path, folder: Path) -> None:
    """Print the smoothed path's scores, and their shares of the live estimate's."""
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


def survey(bag: Path, size: float, true_map: Path, out: Path) -> None:
    seconds, memory = measure(
        *COMMAND, "survey", bag, "--size", size, "--out", out, "-p", "position_source:=markers"
    )
    found = read_marker_map(out)
    rotation, _, rms = alignment(found, read_marker_map(true_map))
    tilt = np.degrees(np.arccos(min(rotation[2, 2], 1.0)))
    print(
        f"{bag.name}: {len(found)} markers, {1e3 * rms:.2f} mm RMS, {tilt:.2f} deg from level, "
        f"{seconds:.0f} s, {memory:.0f} MiB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with bags/")
    bags = parser.parse_args().data / "bags"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for bag, (scene, size) in SURVEYS.items():
            survey(bags / bag, size, bags / f"{scene}.all-markers.yaml", folder / "map.yaml")
        for seconds in (40, 400):
            room = folder / f"room{seconds}"
            scene = f"room:=true markers:=24 mocap:=false render:=false duration:={seconds}"
            measure(*COMMAND, "simulate", "--out", room, *(f"-s{word}" for word in scene.split()))
            survey(room, 0.25, room / "true_map.yaml", folder / "map.yaml")
        for bag in (*WITH_A_MOCAP, "euroc-april-a"):
            recover(bags, bag, folder)


if __name__ == "__main__":
    main()
