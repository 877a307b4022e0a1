"""`update_map` against `survey` in simulated buildings, over hours, and on Gazebo's drives."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import numpy as np
from endurance import ROBOT
from recordings import Events, alignment, read_events
from replay import COMMAND
from rigs import Rig, draw_lap, seconds, shifted

from so3_observer.bags.writer import write_bag
from so3_observer.geometry import batch, so3
from so3_observer.geometry.poses import square_corners
from so3_observer.simulation.robot import DRIVE_TIME, LAP_TIME, RAMP_TIME
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import LINE_OF_SIGHT, TF, Event, Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import format_marker_map, read_marker_map

WHEELS = {"odometry_topic": "odom"}
FAMILY = 30  # ids, as in tag16h5


class Mapped(NamedTuple):
    markers: dict
    pipeline: Pipeline

    def errors(self, true: dict, ids: Iterable[int]) -> np.ndarray:
        return np.array([np.linalg.norm(np.subtract(self.markers[i][0], true[i][0])) for i in ids])

    def nees(self, true: dict, ids: list[int]) -> float:
        """Return the mean over the markers; 3 is ideal."""
        return np.mean((self.errors(true, ids) / [self.markers[id_].sigma for id_ in ids]) ** 2)

    def complaints(self) -> list[str]:
        return sorted(self.pipeline.problems().keys() - {"map_updated", "calibration_differs"})


def mapped(events: Events, given: dict, **parameters) -> Mapped:
    """Run with `update_map` from the given markers, and return the map at the end."""
    with tempfile.TemporaryDirectory() as folder:
        if given:
            (path := Path(folder, "map.yaml")).write_text(format_marker_map(given))
            parameters["marker_map"] = str(path)
        pipeline = Pipeline({"update_map": True, **parameters})
    for event in events:
        feed(pipeline, event)
    pipeline.observer.images.updater.refresh()
    return Mapped(pipeline.positions.markers.as_file(), pipeline)


def draw_building(seed: int, laps: float = 3.0, **fixed: object) -> Rig:
    """A lap of 30 to 60 m past 5 to 20 markers, on any base. Half of the cameras are cheap."""
    random = np.random.default_rng([seed, 9])
    block, pace = random.uniform(1.0, 2.0), random.uniform(1.0, 1.4)
    lap = LAP_TIME * block / pace * (DRIVE_TIME + SceneSettings.pause) / (DRIVE_TIME - RAMP_TIME)
    scene = {"block": block, "motion": pace, "markers": round(block * random.uniform(5.0, 10.0))}
    return draw_lap(seed, **scene | {"duration": laps * lap} | fixed)


def surveyed(rig: Rig, given: dict) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        bag, known, out = (Path(folder, name) for name in ("bag", "known.yaml", "map.yaml"))
        write_bag(bag, rig.events)
        known.write_text(format_marker_map(given))
        words = [*COMMAND, "survey", bag, "--extend", known, "--out", out]
        words += ["--size", str(rig.scene.settings.marker_size), "-p", "odometry_topic:=/odom"]
        words += ["--calibrate", Path(folder, "rig.yaml")]
        subprocess.run(words, stdout=subprocess.DEVNULL, check=True)
        return read_marker_map(out)


def building(seed: int) -> list[float]:
    """Return the markers, those found, each tool's RMS error as it is and aligned, and the NEES."""
    rig = draw_building(seed)
    true = rig.scene.marker_map()
    ours = mapped(rig.events, {1: true[1]}, **WHEELS)
    ids = sorted(ours.markers.keys() - {1})
    row = [len(true) - 1, len(ids)]
    for found in (ours, Mapped(surveyed(rig, {1: true[1]}), ours.pipeline)):
        row.append(np.sqrt(np.mean(found.errors(true, ids) ** 2)))
        row.append(alignment({id_: found.markers[id_] for id_ in ours.markers}, true)[2])
    row.append(ours.nees(true, ids))
    print(seed, rig.scene.settings.robot, *np.round(row, 3), ours.complaints(), flush=True)
    return row


def with_false_ids(events: Events, seed: int = 0, share: float = 0.05) -> Iterator[Event]:
    """In that share of the images a marker's id is misread, and in as many a phantom appears."""
    random = np.random.default_rng([seed, 10])
    for event in events:
        if event.topic == LINE_OF_SIGHT:
            vectors, corners = dict(event.data.vectors), dict(event.data.corners)
            misread, phantom = random.integers(FAMILY, size=2).tolist()
            if random.random() < share and vectors and misread not in vectors:
                real = next(iter(vectors))
                vectors[misread], corners[misread] = vectors.pop(real), corners.pop(real)
            if random.random() < share and phantom not in vectors:
                centre = (*random.uniform(-1.5, 1.5, 2), 3.0)
                quat = so3.multiply((1.0, 0.0, 0.0, 0.0), so3.exp(random.normal(0.0, 0.5, 3)))
                points = square_corners((centre, quat), random.uniform(0.1, 0.3))
                vectors[phantom], corners[phantom] = (
                    so3.unit(centre),
                    batch.unit(np.array(points)).tolist(),
                )
            event = event._replace(data=event.data._replace(vectors=vectors, corners=corners))
        yield event


def hours(duration: float) -> str:
    scene = Scene(SceneSettings(duration=duration, **ROBOT))
    found = mapped(with_false_ids(Sensors(scene)), scene.marker_map(), **WHEELS)
    changed = sorted(id_ for id_, item in found.markers.items() if item.sigma)
    notices = found.pipeline.problems().get("map_updated")
    return f"{duration:.0f} s: changed {changed}; notices: {notices}; {found.complaints()}"


def carried(events: Events, time: float, lost: float) -> Iterator[Event]:
    """Cut `lost` seconds out of a drive, as if the robot had been carried on unfelt."""
    for event in events:
        if seconds(event) < time:
            yield event
        elif seconds(event) > time + lost and event.topic != TF:
            arrival_ns = event.arrival_ns - round(lost * 1e9)
            yield Event(arrival_ns, event.topic, shifted(event.data, -lost))


def kidnap(seed: int) -> float:
    """Return the worst marker's error, three laps after a carry of 0.5 to 15 m along the way."""
    random = np.random.default_rng([seed, 11])
    time, lost = random.uniform(20.0, 160.0), 30.0 ** random.random()
    scene = Scene(SceneSettings(seed=seed, duration=time + lost + 210.0, **ROBOT))
    true = scene.marker_map()
    found = mapped(carried(Sensors(scene), time, lost), {1: true[1]}, **WHEELS)
    return found.errors(true, found.markers).max()


def drive(bag: Path, given_map: Path) -> None:
    """Print the errors in cm of the markers that changed, from a whole map and from one marker."""
    wheels = {"odometry_topic": "/odom"}
    events, true = read_events(bag, wheels), read_marker_map(bag / "true_map.yaml")
    for given in (read_marker_map(given_map), {1: true[1]}):
        found = mapped(events, given, **wheels)
        ids = sorted(id_ for id_, item in found.markers.items() if item.sigma)
        cells = [
            f"{id_}: {100 * error:.1f} (sigma {100 * found.markers[id_].sigma:.1f})"
            for id_, error in zip(ids, found.errors(true, ids))
        ]
        aligned = f"aligned {100 * alignment(found.markers, true)[2]:.1f}"
        print(f"{bag.name} from {list(given)}:", ", ".join([*cells, aligned]), found.complaints())


def summarise(rows: list[list[float]]) -> None:
    count, found, *errors, nees = np.transpose(rows)
    mean = nees.dot(found) / found.sum()
    print(f"{found.sum():.0f} of {count.sum():.0f} markers; mean NEES {mean:.1f}")
    for name, ours, theirs in (("as it is", *errors[::2]), ("aligned", *errors[1::2])):
        rms, ratios = 100 * np.sqrt(np.mean(np.square((ours, theirs)), axis=1)), ours / theirs
        print(
            f"{name}: {rms[0]:.1f} cm against survey's {rms[1]:.1f}; the ratio's median "
            f"{np.median(ratios):.1f}, above 3 in {np.sum(ratios > 3)}, at most {ratios.max():.1f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buildings", type=int, default=30)
    parser.add_argument("--kidnaps", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--duration", type=float, default=7200.0, help="of the long run, in s")
    parser.add_argument("--warehouse", type=Path, help="the folder of Gazebo's drives")
    arguments = parser.parse_args()
    for name in ("day2", "survey") if arguments.warehouse else ():
        drive(arguments.warehouse / name, arguments.warehouse / "survey/true_map.yaml")
    with Pool() as pool:
        long_run = arguments.duration and pool.apply_async(hours, (arguments.duration,))
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.buildings)
        if rows := pool.map(building, seeds, 1):
            summarise(rows)
        if errors := pool.map(kidnap, range(arguments.kidnaps), 1):
            print("the worst marker after each kidnap, in m:", *np.round(errors, 2))
        if long_run:
            print(long_run.get())


if __name__ == "__main__":
    main()
