"""The residuals that calibration minimises.

The recording is cut into short windows. Within one, the gyro relates all lines of sight and all
gravity directions to a single attitude, which has a closed form (Wahba's problem). No true
attitude is needed, and a few unknowns are left: those sought, and the sensors' errors.
"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..geometry import batch, so3
from ..geometry.batch import Array
from .recording import CameraRecording, Recording

# Short windows ask least of the gyro, but each needs enough images to show a turn.
WINDOW_IMAGES, WINDOW_LIMITS = 14, (0.5, 2.0)  # a count; seconds
GRID_STEP = 0.005  # s
SMOOTHING = 0.08  # s; the standard deviation of the filter on both accelerations
GRAVITY_STEP = 0.1  # s
MAX_SIGHTINGS = 6000

# The unknowns, in one vector.
MOUNTING, CAMERA_OFFSET, MOCAP_OFFSET = slice(0, 3), 3, 4
GYRO_BIAS, GYRO_SCALES = slice(5, 8), slice(8, 14)  # the latter are a symmetric matrix
GYRO = slice(5, 14)
FORCE_BIAS = slice(14, 17)
WORLD_TILT = slice(17, 19)  # a mocap's floor is often level only to half a degree
UNKNOWNS = 19


class RigModel:
    """Rows are the sightings first, then gravity. MOUNTING turns `quat_imu_camera` further."""

    def __init__(self, recording: Recording, camera: CameraRecording) -> None:
        self.quat_imu_camera: so3.Floats = so3.IDENTITY
        self._recording = recording
        self._positions = positions = camera.positions
        imu, camera_offset, mocap_offset = (
            recording.imu,
            camera.clock_offset,
            recording.mocap_offset,
        )
        self._grid = np.arange(imu[0, 0], imu[-1, 0], GRID_STEP)
        self._mocap_grid = np.arange(positions[0, 0], positions[-1, 0], GRID_STEP)
        track = _smooth(_at(self._mocap_grid, positions[:, 0], positions[:, 4:]))
        self._acceleration = np.zeros_like(track)
        self._acceleration[1:-1] = np.diff(track, 2, axis=0) / GRID_STEP**2

        def covered(times: Array) -> Array:
            return _covered(times, imu[:, 0]) & _covered(times - mocap_offset, positions[:, 0])

        rows = [
            (shot.time, id_, *rays[0])
            for shot in camera.shots
            for id_, rays in zip(shot.ids, shot.rays)
            if id_ in recording.markers
        ]
        sightings = np.reshape(rows, (-1, 5))
        sightings = sightings[covered(sightings[:, 0] + camera_offset)]
        self._sightings = sightings[:: len(sightings) // MAX_SIGHTINGS + 1]
        ticks = np.arange(imu[0, 0], imu[-1, 0], GRAVITY_STEP)
        self._ticks = ticks[covered(ticks)]
        self.count = len(self._sightings)
        self.ids = self._sightings[:, 1]
        self._rows_of = {id_: self._sightings[:, 1] == id_ for id_ in recording.markers}
        times = np.concatenate([self._sightings[:, 0] + camera_offset, self._ticks])
        images = max(len(np.unique(sightings[:, 0])), 1)
        window = np.clip(WINDOW_IMAGES * GRAVITY_STEP * len(self._ticks) / images, *WINDOW_LIMITS)
        self.windows = np.unique(times // window, return_inverse=True)[1]
        self.weights = np.ones(len(times))
        # Sigmas of the gyro's scale errors, the accelerometer's bias and the world's tilt.
        self.priors = np.array([0.005] * 6 + [0.2] * 3 + [0.02] * 2)
        self._attitudes = lru_cache(maxsize=16)(self._integrate)
        self._down = lru_cache(maxsize=16)(self._measure_down)

    def mounting(self, unknowns: Array) -> so3.Quaternion:
        return so3.multiply(so3.exp(unknowns[MOUNTING]), self.quat_imu_camera)

    def shaking(self) -> float:
        """Return how much the acceleration of the positions varies, in g."""
        during = _at(
            self._ticks - self._recording.mocap_offset, self._mocap_grid, self._acceleration
        )
        return float(np.linalg.norm(during.std(axis=0))) / so3.GRAVITY

    def errors(self, unknowns: Array) -> Array:
        """Return each row's reference less its measurement in the world frame, (rows, 3)."""
        recording, gyro = self._recording, tuple(unknowns[GYRO])
        times = self._sightings[:, 0] + unknowns[CAMERA_OFFSET]
        quats = batch.interpolate(recording.imu[:, 0], self._attitudes(gyro), times)
        rays = batch.rotate(quats, batch.rotate(self.mounting(unknowns), self._sightings[:, 2:]))
        measured = np.concatenate([rays, self._down(gyro, tuple(unknowns[FORCE_BIAS]))])
        times -= unknowns[MOCAP_OFFSET]
        offsets = -_at(times, self._positions[:, 0], self._positions[:, 1:4])
        for id_, rows in self._rows_of.items():
            track = recording.markers[id_]
            offsets[rows] += _at(times[rows], track[:, 0], track[:, 1:])
        pushed = _at(self._ticks - unknowns[MOCAP_OFFSET], self._mocap_grid, self._acceleration)
        down = so3.rotate(so3.exp((*unknowns[WORLD_TILT], 0.0)), so3.DOWN)
        directions = offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)
        references = np.concatenate([directions, down - pushed / so3.GRAVITY])
        products = (self.weights[:, None] * references)[:, :, None] * measured[:, None, :]
        profiles = [np.bincount(self.windows, column) for column in products.reshape(-1, 9).T]
        rotations = batch.nearest_rotation(np.transpose(profiles).reshape(-1, 3, 3))
        return references - np.einsum("nij,nj->ni", rotations[self.windows], measured)

    def _integrate(self, gyro: tuple[float, ...]) -> Array:
        imu = self._recording.imu
        scale = np.eye(3) + symmetric(gyro[3:])
        rates = (0.5 * (imu[1:, 1:4] + imu[:-1, 1:4]) - gyro[:3]) @ scale
        turns = rates * np.diff(imu[:, 0])[:, None]
        return batch.accumulate(batch.exp(np.concatenate([np.zeros((1, 3)), turns])))

    def _measure_down(self, gyro: tuple[float, ...], force_bias: tuple[float, ...]) -> Array:
        imu = self._recording.imu
        down = batch.rotate(self._attitudes(gyro), (imu[:, 4:] - force_bias) / -so3.GRAVITY)
        return _at(self._ticks, self._grid, _smooth(_at(self._grid, imu[:, 0], down)))


def symmetric(values: so3.Floats) -> Array:
    return np.array(values)[[0, 1, 2, 1, 3, 4, 2, 4, 5]].reshape(3, 3)


def _at(times: Array, known_times: Array, values: Array) -> Array:
    return batch.interpolate_vectors(known_times, values, times)


def _smooth(values: Array) -> Array:
    return gaussian_filter1d(values, SMOOTHING / GRID_STEP, axis=0, mode="nearest")


def _covered(times: Array, stamps: Array) -> Array:
    """Return which times have unbroken samples for half a second on both sides."""
    steps = np.diff(stamps)
    gaps_before = np.concatenate([[0], np.cumsum(steps > max(0.06, 2.5 * np.median(steps)))])
    low = np.searchsorted(stamps, times - 0.5) - 1
    high = np.searchsorted(stamps, times + 0.5)
    inside = (low >= 0) & (high < len(stamps))
    return inside & (gaps_before[low] == gaps_before[np.minimum(high, len(stamps) - 1)])
