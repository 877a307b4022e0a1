"""How a simulated robot's error depends on the markers' spacing, size and angle."""

import tempfile
from pathlib import Path

import numpy as np

from so3_observer.geometry import batch
from so3_observer.reports.trace import error_angles
from so3_observer.simulation.robot import MARKER_ANGLE
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import LINE_OF_SIGHT, START_NS, Sensors, feed
from so3_observer.stages.pipeline import Pipeline
from so3_observer.storage.marker_map import format_marker_map

LAP, SEEDS, MAP_ERROR = 64.0, 4, 0.01  # m, of the block at twice its size; and m on each axis
COMMON = {"render": False, "imu_rate": 50.0, "camera_rate": 10.0, "gyro_bias": (0.01, -0.02, 0.01)}


def run(scene: Scene, folder: Path, until: float = np.inf, **parameters) -> np.ndarray:
    """Return rows of time, attitude error and position error. Sightings stop at `until`."""
    noise = np.random.default_rng(scene.settings.seed).normal
    markers = {
        id_: marker._replace(position=tuple(noise(marker.position, MAP_ERROR)))
        for id_, marker in scene.marker_map().items()
    }
    (folder / "map.yaml").write_text(format_marker_map(markers))
    pipeline = Pipeline({"marker_map": str(folder / "map.yaml"), **parameters})
    events = (
        event
        for event in Sensors(scene)
        if event.topic != LINE_OF_SIGHT or event.arrival_ns < START_NS + 1e9 * until
    )
    estimates = [estimate for event in events if (estimate := feed(pipeline, event))]
    times = (np.array([item.stamp_ns for item in estimates]) - START_NS) / 1e9
    angles = error_angles(np.array([item.quat_xyzw for item in estimates]), scene.attitude(times))
    places = np.array([item.position or (np.nan,) * 3 for item in estimates])
    misses = np.linalg.norm(places - scene.position(times), axis=1)
    return np.column_stack([times, np.degrees(angles), misses])


def drive(folder: Path, base: str, spacing: float, size: float, flat: bool = False) -> None:
    scores = []
    for seed in range(SEEDS):
        options = {"markers": round(LAP / spacing), "marker_size": size, "block": 2.0}
        scene = Scene(SceneSettings(seed=seed, duration=190.0, robot=base, **options, **COMMON))
        if flat:  # on the corridor's wall, and not turned toward the robot
            turns = np.outer(MARKER_ANGLE * (-1.0) ** np.arange(options["markers"]), (0, 0, 1))
            scene.marker_quats = batch.multiply(batch.exp(turns), scene.marker_quats)
        rows = run(scene, folder, odometry_topic="odom", max_position_sigma=10.0)
        scores.append(np.percentile(np.nan_to_num(rows[rows[:, 0] > 15.0, 1:], nan=99.0), 90, 0))
    angle, miss = np.exp(np.log(scores).mean(axis=0))
    words = f"{base}, {size} m every {spacing} m{', flat on the wall' * flat}"
    print(f"{words}: {angle:.2f} deg, {1e2 * miss:.1f} cm", flush=True)


def coast(folder: Path) -> None:
    """A rig in the hand loses sight of all markers."""
    lasts = []
    for seed in range(SEEDS):
        options = {"room": True, "markers": 24, "mocap": False, "duration": 45.0}
        rows = run(Scene(SceneSettings(seed=seed, **options, **COMMON)), folder, until=30.0)
        lasts.append(rows[np.isfinite(rows[:, 2]), 0].max() - 30.0)
    print(f"with no wheels, the position is published for {min(lasts):.1f} to {max(lasts):.1f} s")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for base in ("differential", "skid_steer"):
            for spacing in (4, 8, 16, 32):
                drive(folder, base, spacing, 0.16)
        for size in (0.08, 0.32):
            drive(folder, "differential", 8, size)
        drive(folder, "differential", 8, 0.16, flat=True)
        coast(folder)


if __name__ == "__main__":
    main()
