"""The public data sets' own files as sensor events. See docs/benchmarks.md for credits."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from so3_observer.geometry import batch, so3
from so3_observer.sensors.messages import Directions, ImuSample, Transform
from so3_observer.simulation.sensors import IMU, LINE_OF_SIGHT, START_NS, TF, TF_STATIC, Event

ADDED_BIAS = (0.1, 0.3, -0.2)
FORWARD = {  # R_imu_camera of a camera that looks where each rig's own does
    "tumvi": (0.0, 0.5**0.5, -(0.5**0.5), 0.0),
    "euroc": (0.0, 0.0, 0.5**0.5, 0.5**0.5),
    "broad": (-0.5, 0.5, -0.5, 0.5),
}


@dataclass
class Sequence:
    """Times are in seconds from the start."""

    name: str
    real: bool  # whether the sightings are real or made
    imu: np.ndarray  # time, gyro, specific force
    truth: np.ndarray  # time, the camera's position, the IMU's quaternion xyzw
    quat_imu_camera: so3.Floats
    markers: dict[int, so3.Floats]
    images: list[tuple[float, dict[int, so3.Floats]]]

    def events(self) -> list[Event]:
        """Return the inputs in order of arrival: position-only mocap, and a biased gyro."""

        def ns(time: float) -> int:
            return START_NS + round(time * 1e9)

        fixed = [
            Transform(0, "rig", "imu", so3.ZERO, so3.IDENTITY),
            Transform(0, "imu", "camera", so3.ZERO, self.quat_imu_camera),
            *(
                Transform(0, "world", f"marker_{i}", p, so3.IDENTITY)
                for i, p in self.markers.items()
            ),
        ]
        events = [Event(0, TF_STATIC, fixed)]
        for time, *values in self.imu.tolist():
            sample = ImuSample(ns(time), "imu", so3.add(values[:3], ADDED_BIAS), values[3:])
            events.append(Event(ns(time + 0.001), IMU, sample))
        for time, *point in self.truth[:, :4].tolist():
            rig = Transform(ns(time), "world", "rig", tuple(point), so3.IDENTITY)
            events.append(Event(ns(time + 0.005), TF, [rig]))
        for time, rays in self.images:
            arrival_ns = ns(time + (0.09 if self.real else 0.05))
            events.append(Event(arrival_ns, LINE_OF_SIGHT, Directions(ns(time), "camera", rays)))
        return sorted(events, key=lambda event: event.arrival_ns)

    def true_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return positions, quaternions, and which times are not in a gap of over 60 ms."""
        stamps = self.truth[:, 0]
        after = np.clip(np.searchsorted(stamps, times), 1, len(stamps) - 1)
        known = (times >= stamps[0]) & (times <= stamps[-1]) & (np.diff(stamps)[after - 1] <= 0.06)
        points = np.column_stack([np.interp(times, stamps, axis) for axis in self.truth.T[1:4]])
        return points, batch.interpolate(stamps, batch.unit(self.truth[:, 4:]), times), known


def load(data: Path) -> list[Sequence]:
    fits = json.loads((data / "starloc/fit.json").read_text())
    sequences = [_starloc(data / "starloc", name, fit) for name, fit in fits.items()]
    for family, truth_file in (("tumvi", "mocap.csv"), ("euroc", "groundtruth.csv")):
        for folder in sorted((data / family).iterdir()):
            imu, truth = (
                np.loadtxt(folder / name, delimiter=",") for name in ("imu.csv", truth_file)
            )
            imu[:, 0], truth[:, 0] = (imu[:, 0] - imu[0, 0]) / 1e9, (truth[:, 0] - imu[0, 0]) / 1e9
            sequences.append(_made(family, folder.name, imu, truth[:, [0, 1, 2, 3, 5, 6, 7, 4]]))
    for file in sorted((data / "broad").glob("*.mat")):
        trial = loadmat(file)
        rate, moving = trial["sampling_rate"].item(), np.flatnonzero(trial["movement"])
        span = slice(max(moving[0] - round(5 * rate), 0), moving[-1] + 1)
        times = np.arange(span.stop - span.start) / rate
        imu = np.column_stack([times, trial["imu_gyr"][span], trial["imu_acc"][span]])
        truth = np.column_stack(
            [times + 0.004, trial["opt_pos"][span], trial["opt_quat"][span][:, [1, 2, 3, 0]]]
        )
        sequences.append(
            _made("broad", file.name[:2], imu, truth[np.isfinite(truth).all(axis=1)][::2])
        )
    return sequences


def _made(family: str, name: str, imu: np.ndarray, truth: np.ndarray) -> Sequence:
    """Make sightings of 24 markers on a sphere of 4 m: 30 Hz, 45 degrees each way, 0.1 of noise."""
    index = np.arange(24)
    height, turn = 1.0 - (2 * index + 1) / 24, index * np.pi * (3.0 - 5**0.5)
    ring = np.sqrt(1.0 - height**2)
    markers = truth[:, 1:4].mean(axis=0) + 4.0 * np.column_stack(
        [ring * np.cos(turn), ring * np.sin(turn), height]
    )
    by_id = dict(enumerate(map(tuple, markers.tolist())))
    sequence = Sequence(f"{family}-{name}", False, imu, truth, FORWARD[family], by_id, [])
    times, random = np.arange(0.0, imu[-1, 0], 1 / 30), np.random.default_rng(0)
    for time, point, quat, known in zip(times.tolist(), *sequence.true_at(times)):
        if known:
            back = batch.inverse(batch.multiply(quat, sequence.quat_imu_camera))
            rays = batch.unit(batch.rotate(back, markers - point))
            rays = batch.unit(rays + random.normal(0.0, np.radians(0.1), rays.shape)).tolist()
            sequence.images.append(
                (time, {i: ray for i, ray in enumerate(rays) if ray[2] > 0.5**0.5})
            )
    return sequence


def _starloc(folder: Path, name: str, fit: dict) -> Sequence:
    def table(path: Path) -> np.ndarray:
        return np.genfromtxt(path, delimiter=",", names=True)

    def columns(rows: np.ndarray, prefix: str, names: Iterable[str] = "xyz") -> np.ndarray:
        return np.column_stack([rows[prefix + column] for column in names])

    rows, tags = table(folder / name / "imu.csv"), table(folder / name / "apriltag.csv")
    times = rows["time_s"] - rows["time_s"][0]
    quat_rig = batch.unit(columns(rows, "", ("rot_x", "rot_y", "rot_z", "w")))
    quat_rig_imu, quat_rig_camera = (
        so3.normalize(fit[f"q_rig_{part}_xyzw"]) for part in ("imu", "cam")
    )
    camera = columns(rows, "") + batch.rotate(quat_rig, fit["p_cam_in_rig_m"])
    lens = json.loads((folder / name / "calib.json").read_text())
    images: dict[float, dict[int, so3.Floats]] = {}
    shift = fit["tag_clock_shift_s"] + fit["cam_time_offset_s"] - rows["time_s"][0]
    for time, id_, u, v in columns(
        tags, "", ("time_s", "apriltag_id", "left_u", "left_v")
    ).tolist():
        ray = so3.unit(((u - lens["cu"]) / lens["fu"], (v - lens["cv"]) / lens["fv"], 1.0))
        images.setdefault(time + shift, {})[int(id_)] = ray
    landmarks = table(folder / f"mocap/environment_{fit['landmarks']}.csv")
    return Sequence(
        f"starloc-{name}",
        True,
        np.column_stack(
            [
                times + fit["imu_time_offset_s"],
                columns(rows, "angular_velocity_"),
                columns(rows, "linear_acceleration_"),
            ]
        ),
        np.column_stack([times, camera, batch.multiply(quat_rig, quat_rig_imu)]),
        so3.multiply(so3.inverse(quat_rig_imu), quat_rig_camera),
        {
            int(id_): tuple(point)
            for id_, *point in columns(landmarks, "", ("april_id", *"xyz")).tolist()
        },
        sorted(images.items()),
    )
