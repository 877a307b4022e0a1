"""Other people's filters, and single-picture solutions, on the shared recordings."""

from pathlib import Path

import imufusion
import numpy as np
from recordings import ADDED_BIAS, GROUPS, SCENES, Result, events_of
from vqf import VQF

from so3_observer.calibration.single_poses import camera_pose
from so3_observer.geometry import batch, poses, so3
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, MAGNETOMETER, TF_STATIC
from so3_observer.stages.pipeline import Pipeline

XYZW = [1, 2, 3, 0]


def uniform(bags: Path, name: str) -> tuple[np.ndarray, list[np.ndarray], float]:
    """Return stamps, the sensors without any added bias, and the steady step that peers assume."""
    events = events_of(bags, name)
    samples = [event.data for event in events if event.topic == IMU]
    stamps = np.array([item.stamp_ns for item in samples])
    times = (stamps - stamps[0]) / 1e9
    dt = float(np.median(np.diff(times)))
    bias = ADDED_BIAS if name in GROUPS["real"] + GROUPS["made"] else so3.ZERO
    sensors = [
        np.array([item.gyro for item in samples]) - bias,
        np.array([item.acceleration for item in samples]),
        np.array([event.data.vector for event in events if event.topic == MAGNETOMETER]),
    ]
    grid = np.arange(0.0, times[-1], dt)
    resampled = [batch.interpolate_vectors(times, rows, grid) for rows in sensors if len(rows)]
    return stamps[0] + np.round(grid * 1e9).astype(np.int64), resampled, dt


def with_vqf(bags: Path, name: str) -> Result:
    stamps, sensors, dt = uniform(bags, name)
    outputs = VQF(dt).updateBatch(*map(np.ascontiguousarray, sensors))
    return Result(stamps, outputs["quat9D" if len(sensors) == 3 else "quat6D"][:, XYZW])


def with_imufusion(bags: Path, name: str) -> Result:
    stamps, (gyros, forces), dt = uniform(bags, name)
    ahrs, bias = imufusion.Ahrs(), imufusion.Bias()
    ahrs.set_settings(
        imufusion.AhrsSettings(
            sample_rate=1 / dt, gain=0.5, acceleration_rejection=10, rejection_timeout=5
        )
    )
    bias.set_settings(imufusion.BiasSettings(sample_rate=1 / dt))
    quats = [
        ahrs.update_no_magnetometer(bias.update(gyro), force).get_quaternion().copy()
        for gyro, force in zip(np.degrees(gyros), forces / so3.GRAVITY)
    ]
    return Result(stamps, batch.unit(np.array(quats, dtype=float))[:, XYZW])


def with_ahrs(filter_class: type, bags: Path, name: str) -> Result:
    stamps, (gyros, forces), dt = uniform(bags, name)
    return Result(stamps, filter_class(gyr=gyros, acc=forces, frequency=1 / dt).Q[:, XYZW])


def with_solve_pnp(bags: Path, name: str) -> Result:
    """Give each picture with four mapped points to OpenCV's solvePnP, and score it at its stamp.

    That spares it the latency, and the times between pictures, that the filters are scored on.
    """
    scene = {"marker_map": str(bags / f"{SCENES[name]}.map.yaml")} if name in SCENES else {}
    pipeline, events = Pipeline(scene), events_of(bags, name)
    positions, mounting = pipeline.positions, pipeline.observer.images.mounting
    imu_frame = next(event.data.frame for event in events if event.topic == IMU)
    solved = {}
    for _, topic, data in events:
        if topic == TF_STATIC:
            pipeline.add_transforms(data, static=True)
        if topic != LINE_OF_SIGHT:
            continue
        points, rays = [], []
        for id_ in filter(positions.markers.knows, data.vectors):
            corners = id_ in data.corners and positions.markers.corners(id_)
            points += corners or [positions.markers.centre(id_, None)]
            rays += data.corners[id_] if corners else [data.vectors[id_]]
        if len(points) >= 4 and (camera := camera_pose(np.array(points), np.array(rays))):
            mount = mounting.pose(imu_frame, positions.cameras.name(data), None)
            solved[data.stamp_ns] = poses.compose(
                (camera[1].tolist(), camera[0]), poses.invert(mount)
            )
    points, quats = map(np.array, zip(*solved.values()))
    return Result(np.array(list(solved)), quats, None, points)
