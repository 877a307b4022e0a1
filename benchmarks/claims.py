"""Holds each "Good, to X" on the shared recordings against their truth."""

import argparse
from multiprocessing import Pool
from pathlib import Path

import numpy as np
from recordings import BOARD, DICTIONARY, SCENES, WHEELED
from rigs import overclaims

from so3_observer.bags.playback import Playback
from so3_observer.bags.reader import Bag
from so3_observer.bags.trajectory import TruthFile
from so3_observer.errors import InputError
from so3_observer.geometry import batch
from so3_observer.reports.assessment import assess
from so3_observer.reports.timeline import MAX_HEADING_SIGMA, START_TIME, Timeline
from so3_observer.stages.pipeline import Pipeline

Job = tuple[Path, Path, dict]  # the bag, its truth, and the parameters


def jobs(shared: Path) -> list[Job]:
    """A recording with a mocap and a map runs with and without the mocap."""
    found = []
    for truth in sorted(shared.glob("*/*.truth.tum")):
        bag = truth.with_name(truth.name.removesuffix(".truth.tum"))
        given: dict = {"border_bits": 1 + (bag.name == BOARD)}
        if bag.parent.name != "faults":
            given |= {"dictionary": DICTIONARY, "use_magnetometer": "magnetometer" in bag.name}
        if (map_ := bag.with_name(f"{SCENES.get(bag.name, bag.name)}.map.yaml")).exists():
            given["marker_map"] = str(map_)
        with Bag(bag) as opened:
            if bag.name in WHEELED or (bag.parent.name == "faults" and "/odom" in opened.topics):
                given["odometry_topic"] = "/odom"
        found.append((bag, truth, given))
        if bag.parent.name == "bags" and "marker_map" in given:
            found.append((bag, truth, given | {"position_source": "markers"}))
    for truth in sorted(shared.glob("warehouse/*/truth.tum")):
        given = {"marker_map": str(truth.with_name("true_map.yaml")), "odometry_topic": "/odom"}
        found.append((truth.parent, truth, given))
    return found


def judge(path: Path, truth_path: Path, parameters: dict) -> tuple[str, bool | None]:
    """Return the verdict with the true errors, and whether it claims too much if it is good."""
    try:
        with Bag(path) as bag:
            playback = Playback(bag, parameters)
            pipeline = Pipeline(playback.parameters)
            timeline = Timeline(pipeline.observer)
            rows = list(timeline.following(playback.run(pipeline)))
    except InputError as error:
        return f"refused: {error}", None
    found = assess(pipeline, coverage := timeline.coverage(), [])
    if found.cause or not found.has_heading:
        return f"not good: {found.cause or 'no heading'}", None
    rows = [row for row in rows if row.stamp_ns > rows[0].stamp_ns + START_TIME * 1e9]
    stamps, truth = np.array([row.stamp_ns for row in rows]), TruthFile(truth_path)
    quats = np.array([row.quat_xyzw for row in rows])
    turns = batch.log(batch.multiply(quats, batch.inverse(truth(stamps))))
    has_heading = [row.covariance[8] < MAX_HEADING_SIGMA**2 for row in rows]
    places = np.array([row.position or (np.nan,) * 3 for row in rows])
    misses = np.linalg.norm(places - truth.positions(stamps), axis=1)
    heading, position = (
        np.nanpercentile(np.r_[errors, 0.0], 90)
        for errors in (np.abs(turns[has_heading, 2]), misses)
    )
    words = f"{coverage}; truly {np.degrees(heading):.2f} deg and {position:.3f} m"
    return words, overclaims(coverage, heading, position)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with bags/, sparse/ and the rest")
    work = jobs(parser.parse_args().data)
    with Pool() as pool:
        results = pool.starmap(judge, work, 1)
    for (bag, _, given), (words, is_wrong) in zip(work, results):
        name = bag.name + " from markers" * ("position_source" in given)
        print(f"{name}: {words}{' OVER TWICE' * bool(is_wrong)}")
    claims = [is_wrong for _, is_wrong in results if is_wrong is not None]
    print(f"good with over twice the error: {sum(claims)} of {len(claims)}")


if __name__ == "__main__":
    main()
