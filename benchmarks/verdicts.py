"""How often the diagnosis blames a sound part, names a fault, and claims too good an accuracy.

All is simulated.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from multiprocessing import Pool

import numpy as np
import robot_faults
from rigs import KINDS, SHORTFALLS, Rig, Run, blame, draw, draw_lap

from so3_observer.geometry import batch, so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, MAGNETOMETER, TF, TF_STATIC

Result = tuple[object, bool | None]  # a scene's outcome, and `Run.overclaims`


def sound_scene(seed: int) -> Result:
    run = (rig := draw(seed, KINDS[seed % len(KINDS)])).run()
    return blame(rig, run), run.overclaims()


def sound_lap(seed: int) -> Result:
    run = (rig := draw_lap(seed)).run()
    return blame(rig, run), run.overclaims()


def _axes(rig: Rig, proper: bool | None = None) -> np.ndarray:
    """Return a random way to mix up three axes; with `proper`, a turn or a mirror."""
    while True:
        axes = np.eye(3)[rig.random.permutation(3)] * rig.random.choice([1.0, -1.0], 3)
        if abs(axes.trace()) < 3.0 and proper in (None, np.linalg.det(axes) > 0.0):
            return axes


def _imu(rig: Rig, field: str, how: Callable) -> None:
    rig.spoil(
        IMU,
        lambda sample: sample._replace(
            **{field: (*how(np.array(getattr(sample, field))).tolist(),)}
        ),
    )


def gyro_scale(rig: Rig) -> None:
    scale = rig.random.choice([0.5, 0.8, 0.875, 1.15, 2.0])
    _imu(rig, "gyro", lambda rate: scale * rate)


def gyro_axes(rig: Rig) -> None:
    _imu(rig, "gyro", _axes(rig, proper=False).dot)


def gyro_dead(rig: Rig) -> None:
    _imu(rig, "gyro", lambda _: rig.random.normal(0.0, 0.005, 3))


def accelerometer_axes(rig: Rig) -> None:
    while (axes := _axes(rig))[2, 2] == 1.0:  # A level rig would hardly feel the others.
        pass
    _imu(rig, "acceleration", axes.dot)


def accelerometer_scale(rig: Rig) -> None:
    scale = rig.random.choice([0.7, 1.3, 2.0, 4.0])
    _imu(rig, "acceleration", lambda force: scale * force)


def accelerometer_clipped(rig: Rig) -> None:
    _imu(
        rig,
        "acceleration",
        lambda force: np.clip(rig.random.normal(force, (2.0, 2.0, 12.0)), -19.6, 19.6),
    )


def mounting(rig: Rig) -> None:
    angle = np.radians(rig.random.uniform(15.0, 120.0))
    turn = so3.exp((angle * batch.unit(rig.random.normal(size=3))).tolist())
    rig.spoil(
        TF_STATIC,
        lambda links: [
            links[0],
            links[1]._replace(quat_xyzw=so3.multiply(turn, links[1].quat_xyzw)),
        ],
    )


def lens(rig: Rig) -> None:
    bend = rig.random.choice([-0.25, -0.15, 0.2])

    def bent(ray: so3.Floats) -> so3.Vector:
        x, y, z = ray
        return so3.unit((x, y, z / (1.0 + bend * (x * x + y * y) / (z * z))))

    rig.spoil(
        LINE_OF_SIGHT,
        lambda seen: seen._replace(
            vectors={id_: bent(ray) for id_, ray in seen.vectors.items()},
            corners={id_: list(map(bent, rays)) for id_, rays in seen.corners.items()},
        ),
    )


def marker_axes(rig: Rig) -> None:
    turn = so3.from_matrix(_axes(rig, proper=True).tolist())
    for id_, item in rig.markers.items():
        rig.markers[id_] = item._replace(quat_xyzw=so3.multiply(item.quat_xyzw, turn))


def up_axis(rig: Rig) -> None:
    turn = so3.exp(
        [(-np.pi / 2, 0, 0), (np.pi / 2, 0, 0), (0, np.pi / 2, 0), (np.pi, 0, 0)][
            rig.random.integers(4)
        ]
    )
    for id_, (position, quat, *rest) in rig.markers.items():
        rig.markers[id_] = type(rig.markers[id_])(
            so3.rotate(turn, position), so3.multiply(turn, quat), *rest
        )


def moved_marker(rig: Rig) -> None:
    item = rig.markers[9]
    rig.markers[9] = item._replace(position=so3.add(item.position, (0.0, 0.3, 0.3)))


def false_ids(rig: Rig) -> None:
    def haunted(seen: object) -> object:
        id_, ray = int(rig.random.integers(40)), so3.unit((*rig.random.uniform(-0.6, 0.6, 2), 1.0))
        return (
            seen._replace(vectors={id_: ray} | seen.vectors) if rig.random.random() < 0.8 else seen
        )

    rig.spoil(LINE_OF_SIGHT, haunted)


def magnetometer_axes(rig: Rig) -> None:
    axes, rig.parameters["use_magnetometer"] = _axes(rig), True
    rig.spoil(
        MAGNETOMETER, lambda sample: sample._replace(vector=(*axes.dot(sample.vector).tolist(),))
    )


def position_offset(rig: Rig) -> None:
    angle = rig.random.uniform(0.0, 2.0 * np.pi)
    offset = rig.random.uniform(0.5, 3.0) * np.array((0.3, np.cos(angle), np.sin(angle)))
    rig.spoil(
        TF,
        lambda links: [links[0]._replace(translation=(*(links[0].translation + offset).tolist(),))],
    )


# Each with the cause that must come first, words that its text must have, and what its scene needs.
FAULTS = {
    gyro_scale: ("gyro_scale", "", {}),
    gyro_axes: ("gyro_axes", "", {}),
    gyro_dead: ("imu_stuck", "", {}),
    accelerometer_axes: ("directions_disagree", "accelerometer's", {}),
    accelerometer_scale: ("acceleration_scale", "", {}),
    accelerometer_clipped: ("acceleration_clipped", "", {}),
    mounting: ("mounting_wrong", "", {}),
    lens: ("camera_model", "", {}),
    marker_axes: ("marker_axes", "", {"mocap": False}),
    up_axis: ("directions_disagree", "world_up", {"mocap": False}),
    moved_marker: ("suspect_marker", "9", {"room": False}),
    false_ids: ("phantom_ids", "", {}),
    magnetometer_axes: ("magnetometer_axes", "", {"magnetometer": True}),
    position_offset: ("position_offset", "", {"mocap": True}),
}


def faulty_scene(fault: Callable, seed: int) -> Result:
    """The outcome is "named", "coped", "missed", or the cause that is wrongly put first.

    A hand-held rig is waved before 12 or 24 markers, as the manual asks for a check.
    """
    if fault in robot_faults.FAULTS:
        run = robot_faults.run_with(fault, seed)
        return robot_faults.outcome(fault, seed, run), run.overclaims()
    rig = draw(seed, "hand-held", markers=(12, 24)[seed % 2], motion=2.0, **FAULTS[fault][2])
    fault(rig)
    return _outcome(*FAULTS[fault][:2], run := rig.run()), run.overclaims()


def _outcome(cause: str, words: str, run: Run) -> str:
    if run.cause not in (cause, *SHORTFALLS):
        return run.cause
    return "named" if cause in run.problems and words in run.problems[cause] else "missed"


def main() -> None:
    faults = {fault.__name__: fault for fault in (*FAULTS, *robot_faults.FAULTS)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, default=300, help="the number of short sound scenes")
    parser.add_argument("--laps", type=int, default=100, help="that of sound robots' laps")
    parser.add_argument("--each", type=int, default=10, help="that of the scenes of each fault")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="*", choices=faults, default=list(faults))
    arguments = parser.parse_args()
    claims: dict[str, bool | None] = {}
    with Pool() as pool:
        for scene, count in ((sound_scene, arguments.sound), (sound_lap, arguments.laps)):
            seeds = range(arguments.first, arguments.first + count)
            results = dict(zip(seeds, pool.map(scene, seeds, 1)))
            blamed = {seed: found for seed, (found, _) in results.items() if found}
            print(f"{scene.__name__}s with any blame: {len(blamed)} of {count}", blamed, flush=True)
            claims |= {f"{scene.__name__} {seed}": result[1] for seed, result in results.items()}
        totals: Counter[object] = Counter()
        for name in arguments.only:
            first = arguments.first + list(faults).index(name) * arguments.each
            seeds = range(first, first + arguments.each)
            jobs = [(faults[name], seed) for seed in seeds]
            results = dict(zip(seeds, pool.starmap(faulty_scene, jobs, 1)))
            outcomes = Counter(outcome for outcome, _ in results.values())
            others = [seed for seed in seeds if results[seed][0] not in ("named", "coped")]
            print(f"{name}: {dict(outcomes)}", others or "", flush=True)
            totals += outcomes
            claims |= {f"{name} {seed}": result[1] for seed, result in results.items()}
    print("all faults:", dict(totals))
    wrong, good = [name for name in claims if claims[name]], list(claims.values()).count(False)
    print(f"good with over twice the error: {len(wrong)} of {good + len(wrong)}", wrong)


if __name__ == "__main__":
    main()
