"""Accuracy and honesty on the shared recordings, beside other filters."""

import argparse
from collections.abc import Callable
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import peers
from ahrs.filters import Madgwick, Mahony
from recordings import (
    BOARD,
    CALIBRATED,
    GROUPS,
    SPARSE,
    Score,
    imu_alone,
    is_honest,
    mocap_cut,
    of_group,
    one_camera,
    position_is_honest,
    run,
    score,
    thinned,
    without_mocap,
)

from so3_observer.parameters.stage_settings import PAPER
from so3_observer.simulation.sensors import IMU, TF

ALL, MOCAP, CORNERS = ("real", "made", "drone", "stereo"), ("real", "made"), ("drone", "stereo")
FOLDERS = {group: ("bags", names) for group, names in GROUPS.items()}
FOLDERS |= {group: ("sparse", names) for group, names in SPARSE.items()}
FOLDERS["board"] = ("field", (BOARD,))
Row = tuple[Callable, tuple[str, ...]]


def ours(groups: tuple[str, ...], **options: object) -> Row:
    return partial(run, **options), groups


TABLES: dict[str, dict[str, Row]] = {
    "positions": {
        "constant": ours(ALL),
        "riccati": ours(ALL, gain_mode="riccati"),
        "constant, centres only": ours(CORNERS, maps="centres"),
        "riccati, centres only": ours(CORNERS, maps="centres", gain_mode="riccati"),
        "the paper's set-up": ours(MOCAP, keep=partial(thinned, IMU, 30, 0), **PAPER),
        "cam0 alone": ours(("stereo",), keep=partial(one_camera, "cam0_optical")),
        "cam1 alone": ours(("stereo",), keep=partial(one_camera, "cam1_optical")),
    },
    "markers": {
        "no positions": ours(ALL, keep=without_mocap),
        "no positions, calibrated": ours(ALL, keep=without_mocap, **CALIBRATED),
        "solvePnP": (peers.with_solve_pnp, ALL),
        **{
            f"cam{n} alone": ours(
                ("stereo",), keep=partial(one_camera, f"cam{n}_optical"), position_source="markers"
            )
            for n in (0, 1)
        },
    },
    "poor-positions": {
        "10 Hz": ours(ALL, keep=partial(thinned, TF, 10, 0.0)),
        "10 Hz, 10 cm of noise": ours(ALL, keep=partial(thinned, TF, 10, 0.1)),
        "1 Hz, 10 cm of noise": ours(ALL, keep=partial(thinned, TF, 1, 0.1)),
        "cut for 10 s in every 30": ours(ALL, keep=mocap_cut),
    },
    "sparse": {
        "ours": ours((*SPARSE, "board")),
        "calibrated": ours(("corridor", "husky", "kobuki", "room", "board"), **CALIBRATED),
    },
    "imu": {
        "ours": ours(ALL, keep=imu_alone),
        "VQF": (peers.with_vqf, ALL),
        "imufusion": (peers.with_imufusion, MOCAP),
        "ahrs Mahony": (partial(peers.with_ahrs, Mahony), MOCAP),
        "ahrs Madgwick": (partial(peers.with_ahrs, Madgwick), MOCAP),
    },
    "magnetometer": {
        "ours": ours(("magnetometer",), use_magnetometer=True),
        "VQF": (peers.with_vqf, ("magnetometer",)),
    },
}


def measure(bags: Path, method: Callable, name: str) -> Score:
    return score(bags, name, method(bags, name))


def cell(table: str, scores: list[Score], each: bool) -> str:
    group, field = of_group(scores), "tilt" if table == "imu" else "attitude"
    words = [f"{getattr(group, field):.3f}"]
    if each:
        words.append("(" + ", ".join(f"{getattr(item, field):.2f}" for item in scores) + ")")
    if table in ("markers", "poor-positions"):
        words.append(f"{group.position:.4f} m")
    if table != "imu" and group.beyond >= 0.0:
        verdict = "" if is_honest(group) else " NOT HONEST"
        words.append(f"[{group.beyond:.1%}, {group.sigma_ratio:.1f}]{verdict}")
    if table == "sparse":
        verdict = "" if position_is_honest(group) else " NOT HONEST"
        words.append(f"{group.position_90:.3f} m at the 90th percentile")
        words.append(f"[{group.position_beyond:.1%}, {group.position_sigma_ratio:.1f}]{verdict}")
    return " ".join(words)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with bags/, or one beside bags/")
    parser.add_argument(
        "--table", choices=TABLES, action="append", help="default: all but the next"
    )
    parser.add_argument("--poor-positions", action="store_true", help="slow and noisy positions")
    parser.add_argument("--each", action="store_true", help="also print each recording's score")
    arguments = parser.parse_args()
    bags = arguments.data / "bags"
    bags = bags if bags.is_dir() else arguments.data.resolve().parent / "bags"
    tables = ["markers", "poor-positions"] if arguments.poor_positions else arguments.table
    print("90th percentile in degrees, median position error, [beyond 3 sigma, sigma over error]")
    with Pool() as pool:
        for table in tables or [name for name in TABLES if name != "poor-positions"]:
            print(f"\n{table}")
            for label, (method, groups) in TABLES[table].items():
                for group in groups:
                    folder, names = FOLDERS[group]
                    scores = pool.map(partial(measure, bags.parent / folder, method), names, 1)
                    print(f"  {label}, {group}: {cell(table, scores, arguments.each)}", flush=True)


if __name__ == "__main__":
    main()
