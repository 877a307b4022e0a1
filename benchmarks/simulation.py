"""Convergence from 1,000 initial attitudes, and the covariance's consistency, in the simulator."""

from functools import partial
from multiprocessing import Pool

import numpy as np

from so3_observer.geometry import batch
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import Sensors, feed
from so3_observer.stages.pipeline import Pipeline

SETTLED = 600  # samples: 3 s


def run(
    scene: SceneSettings, mode: str, error_xyzw: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the error vectors and their covariances from 3 s on."""
    sensors, parameters = Sensors(Scene(scene)), {"gain_mode": mode}
    if error_xyzw is not None:
        parameters["initial_attitude_xyzw"] = batch.multiply(
            error_xyzw, sensors.scene.attitude(0.0)
        )
    pipeline = Pipeline(parameters)
    estimates = [out for event in sensors if (out := feed(pipeline, event))][SETTLED:]
    truths = sensors.truth([item.stamp_ns for item in estimates])
    errors = batch.log(
        batch.multiply([item.quat_xyzw for item in estimates], batch.inverse(truths))
    )
    return errors, np.reshape([item.covariance for item in estimates], (-1, 3, 3))


def worst_error(mode: str, seed: int) -> float:
    """Every tenth start is an exact half-turn, the first three about the world's axes."""
    quat = (
        np.eye(4)[seed // 10] if seed in (0, 10, 20) else np.random.default_rng(seed).normal(size=4)
    )
    quat[3] *= seed % 10 != 0
    errors, _ = run(SceneSettings(seed=seed, duration=3.5, render=False), mode, batch.unit(quat))
    return np.degrees(np.linalg.norm(errors, axis=1).max())


def nees(mode: str, render: bool, seed: int) -> float:
    errors, covariances = run(SceneSettings(seed=seed, duration=30.0, render=render), mode)
    return np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1).mean()


def main() -> None:
    with Pool() as pool:
        for mode in ("constant", "riccati"):
            worst = max(pool.map(partial(worst_error, mode), range(1000)))
            print(f"{mode}: worst error of 1000 starts, from 3 to 3.5 s: {worst:.2f} deg")
            for render, seeds in ((False, 20), (True, 6)):
                mean = np.mean(pool.map(partial(nees, mode, render), range(seeds)))
                print(f"{mode}: mean NEES, {seeds} seeds, {render=}: {mean:.2f}")


if __name__ == "__main__":
    main()
