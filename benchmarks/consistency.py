"""Whether the covariance is true on cheap rigs. All is simulated."""

import argparse
import tempfile
from multiprocessing import Pool
from pathlib import Path

import numpy as np

from so3_observer.geometry import batch, so3
from so3_observer.simulation.scene import QUAT_IMU_CAMERA, Scene, SceneSettings
from so3_observer.simulation.sensors import START_NS, Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import format_marker_map

RATES = {"render": False, "mocap": False, "imu_rate": 100.0, "camera_rate": 15.0}
UNDETERMINED = {
    "parked": {"markers": 4, "motion": 0.0},
    "parked, one marker": {"markers": 1, "motion": 0.0, "marker_size": 0.4},
    "one marker": {"markers": 1, "motion": 0.5, "marker_size": 0.4},
    "parked, with wheels": {"robot": "differential", "markers": 8, "pause": 1e5},
    "only yaws": {"robot": "differential", "markers": 8, "pause": 0.0},
}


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


def calibration_after(name: str, duration: float) -> str:
    slow = {"imu_rate": 50.0, "camera_rate": 5.0}
    scene = Scene(SceneSettings(duration=duration, **RATES | slow | UNDETERMINED[name]))
    pipeline, estimates = run(scene, 0.0, 1000)
    values = {item.parameter: item.value for item in pipeline.observer.images.calibrations()}
    angle = so3.distance(values["camera_rotation_xyzw"], QUAT_IMU_CAMERA)
    last = estimates[-1]
    error = so3.distance(last.quat_xyzw, scene.attitude((last.stamp_ns - START_NS) / 1e9))
    return (
        f"{name}: the values to write are off by {np.degrees(angle):.2f} deg, "
        f"{1e3 * so3.norm(values['camera_position']):.1f} mm, "
        f"{1e3 * values['camera_time_offset']:.1f} ms, "
        f"{1e3 * values['camera_readout_time']:.1f} ms and {values['camera_focal_scale'] - 1:.2%}; "
        f"the attitude by {np.degrees(error):.2f} deg\n"
        f"  {pipeline.status()['calibration: camera_optical']} {list(pipeline.problems())}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=51)
    parser.add_argument("--duration", type=float, default=3600.0, help="of each long run, in s")
    arguments = parser.parse_args()
    with Pool() as pool:
        if means := pool.map(nees, range(arguments.scenes), 1):
            print("mean NEES of the attitude and the position:", np.mean(means, axis=0).round(2))
            for index, name in enumerate(("room", "wall", "corridor")):
                print(f"  {name}:", np.mean(means[index::3], axis=0).round(2), flush=True)
        jobs = [(name, arguments.duration) for name in UNDETERMINED if arguments.duration]
        print("\n".join(pool.starmap(calibration_after, jobs, 1)))


if __name__ == "__main__":
    main()
