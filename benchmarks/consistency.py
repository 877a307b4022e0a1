"""Whether the covariance is true on cheap rigs. All is simulated."""

import argparse
import tempfile
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from so3_observer.geometry import batch
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import START_NS, Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import format_marker_map

RATES = {"render": False, "mocap": False, "imu_rate": 100.0, "camera_rate": 15.0}


def run(scene: Scene, map_error: float, every: int) -> tuple[Pipeline, list]:
    noise = np.random.default_rng(scene.settings.seed).normal
    markers = {
        id_: item._replace(position=tuple(noise(item.position, map_error)))
        for id_, item in scene.marker_map().items()
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "map.yaml")).write_text(format_marker_map(markers))
        pipeline = Pipeline({"marker_map": str(path), "odometry_topic": "odom" * bool(scene.drive)})
    estimates = (out for event in Sensors(scene) if (out := feed(pipeline, event)))
    return pipeline, [item for index, item in enumerate(estimates) if index % every == 0]


def nees(seed: int) -> tuple[float, float]:
    """The map is 1 to 2 cm off, the mounting up to 2 degrees, and the stamps up to 30 ms."""
    random = np.random.default_rng([seed, 5])
    place = ({"room": True, "markers": 24}, {"markers": 6}, {"robot": "differential", "markers": 8})
    errors = {
        "mounting_error": random.uniform(0.0, 0.035),
        "camera_delay": random.uniform(-0.03, 0.03),
    }
    scene = Scene(SceneSettings(seed=seed, duration=30.0, **RATES, **place[seed % 3], **errors))
    _, estimates = run(scene, random.uniform(0.01, 0.02), 10)
    estimates = [item for item in estimates[50:] if item.position]
    times = np.array([item.stamp_ns - START_NS for item in estimates]) / 1e9
    quats = np.array([item.quat_xyzw for item in estimates])
    turns = batch.log(batch.multiply(quats, batch.inverse(scene.attitude(times))))
    covariances = np.reshape([item.covariance for item in estimates], (-1, 3, 3))
    of_attitude = (turns * np.linalg.solve(covariances, turns[..., None])[..., 0]).sum(axis=1)
    shifts = np.array([item.position for item in estimates]) - scene.position(times)
    of_position = (shifts**2 / [item.position_variances for item in estimates]).sum(axis=1)
    return of_attitude.mean(), of_position.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=51)
    arguments = parser.parse_args()
    with Pool() as pool:
        means = pool.map(nees, range(arguments.scenes), 1)
    print("mean NEES of the attitude and the position:", np.mean(means, axis=0).round(2))
    for index, name in enumerate(("room", "wall", "corridor")):
        print(f"  {name}:", np.mean(means[index::3], axis=0).round(2))


if __name__ == "__main__":
    main()
