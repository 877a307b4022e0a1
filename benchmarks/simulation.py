"""Convergence from 1,000 initial attitudes, and the covariance's consistency, in the simulator."""

import tempfile
from functools import partial
from multiprocessing import Pool

import numpy as np

from so3_observer.geometry import batch
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.stages.robot_pose import RobotPose

SETTLED = 600  # samples: 3 s
MODES = {
    "constant": ({}, {}),
    "riccati": ({}, {"gain_mode": "riccati"}),
    "no mocap": ({"mocap": False, "markers": 4}, {}),
}


def run(mode: str, error_xyzw: np.ndarray | None = None, **options: object) -> list[np.ndarray]:
    """Return the errors of the position and the attitude from 3 s on, and their covariances."""
    own, parameters = MODES[mode]
    scene = Scene(SceneSettings(**own, **options))
    if error_xyzw is not None:
        parameters = parameters | {
            "initial_attitude_xyzw": batch.multiply(error_xyzw, scene.attitude(0.0))
        }
    with tempfile.NamedTemporaryFile("w") as file:
        print(scene.map_text(), file=file, flush=True)
        pipeline = Pipeline(
            parameters | ({} if scene.settings.mocap else {"marker_map": file.name})
        )
    sensors, robot, rows = Sensors(scene), RobotPose(pipeline.observer), []
    for index, out in enumerate(filter(None, map(partial(feed, pipeline), sensors))):
        if index >= SETTLED:
            time = (out.stamp_ns - sensors.start_ns) / 1e9
            rows.append(
                (time, *(out.position or [np.inf] * 3), *out.quat_xyzw, *robot.covariances(out)[0])
            )
    table = np.array(rows)
    turns = batch.log(batch.multiply(table[:, 4:8], batch.inverse(scene.attitude(table[:, 0]))))
    covariances = table[:, 8:].reshape(-1, 6, 6)
    return [
        table[:, 1:4] - scene.position(table[:, 0]),
        turns,
        covariances[:, :3, :3],
        covariances[:, 3:, 3:],
    ]


def worst_errors(mode: str, seed: int) -> list[float]:
    """Every tenth start is an exact half-turn, the first three about the world's axes."""
    quat = (
        np.eye(4)[seed // 10] if seed in (0, 10, 20) else np.random.default_rng(seed).normal(size=4)
    )
    quat[3] *= seed % 10 != 0
    errors = run(mode, batch.unit(quat), seed=seed, duration=3.5, render=False)[:2]
    return [np.linalg.norm(item, axis=1).max() for item in errors]


def nees(mode: str, render: bool, seed: int) -> list[float]:
    parts = run(mode, seed=seed, duration=30.0, render=render)
    return [
        np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1).mean()
        for errors, covariances in zip(parts[:2], parts[2:])
    ]


def main() -> None:
    with Pool() as pool:
        for mode in MODES:
            shown = slice(mode != "no mocap", 2)  # With a mocap, the position is the mocap's.
            metres, angle = np.max(pool.map(partial(worst_errors, mode), range(1000)), axis=0)
            worst = [f"{metres:.3f} m", f"{np.degrees(angle):.2f} deg"][shown]
            print(f"{mode}: worst error of 1000 starts, from 3 to 3.5 s:", *worst, flush=True)
            for render, seeds in ((False, 20), (True, 6)):
                means = np.mean(pool.map(partial(nees, mode, render), range(seeds)), axis=0)
                words = [f"position {means[0]:.2f}", f"attitude {means[1]:.2f}"][shown]
                print(f"{mode}: mean NEES, {seeds} seeds, {render=}:", *words, flush=True)


if __name__ == "__main__":
    main()
