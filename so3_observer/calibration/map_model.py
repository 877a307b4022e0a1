"""The residuals of calibration from a marker map.

The recording is cut into windows of about a second. Each has an attitude, a position and a velocity
of its own; the IMU carries these to every image in the window, where the rays must meet the map.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from .sparse_fit import block_rows

# The unknowns that all windows share, in one vector.
MOUNTING, LEVER_ARM, OFFSET = slice(0, 3), slice(3, 6), 6
GYRO_BIAS, GYRO_SCALES, FORCE_BIAS, MAP_TILT = (
    slice(7, 10),
    slice(10, 19),
    slice(19, 22),
    slice(22, 24),
)
SHARED, OWN = 24, 9  # a window's own are a turn, a position and a velocity
_IMU = slice(GYRO_BIAS.start, FORCE_BIAS.stop)
NUDGE = 1e-5  # for the derivatives, in SI units


class Rays(NamedTuple):
    times: Array  # by the camera's clock
    windows: Array
    points: Array  # in the map
    rays: Array  # optical frame


class State(NamedTuple):
    shared: Array
    quats: Array  # R_map_imu in the middle of each window
    motions: Array  # the position and the velocity there


class MapModel:
    """MOUNTING turns `quat_imu_camera` further, and MAP_TILT turns `quat_map_level`."""

    def __init__(self, imu: Array, rays: Rays, middles: Array, quat_imu_camera: so3.Floats) -> None:
        self.quat_imu_camera, self.quat_map_level = quat_imu_camera, so3.IDENTITY
        self.sigmas = np.full(SHARED, 10.0)  # of the shared unknowns, beforehand
        self._imu, self._rays, self._middles = imu, rays, middles
        self._times, self._images = np.unique(rays.times, return_inverse=True)
        self._windows = np.zeros(len(self._times), int)
        self._windows[self._images] = rays.windows
        self._integrated = lru_cache(maxsize=2)(self._integrate)

    def mounting(self, shared: Array) -> so3.Quaternion:
        return so3.multiply(so3.exp(shared[MOUNTING]), self.quat_imu_camera)

    def up(self, shared: Array) -> so3.Vector:
        """Return the unit vector that points up, in the map's axes."""
        tilt = so3.exp((*shared[MAP_TILT], 0.0))
        return so3.rotate(so3.multiply(self.quat_map_level, tilt), (0.0, 0.0, 1.0))

    def gyro_attitudes(self, shared: Array, times: Array) -> Array:
        return batch.interpolate(self._imu[:, 0], self._integrated(tuple(shared[_IMU]))[0], times)

    def residuals(self, state: State) -> Array:
        shared, windows, stamps = state.shared, self._windows, self._imu[:, 0]
        travel, times = self._integrated(tuple(shared[_IMU]))[1], self._times + shared[OFFSET]
        frames = batch.multiply(
            state.quats, batch.inverse(self.gyro_attitudes(shared, self._middles))
        )
        middle = batch.interpolate_vectors(stamps, travel, self._middles)[windows]
        dt = (times - self._middles[windows])[:, None]
        pushed = batch.interpolate_vectors(stamps, travel[:, 3:], times)
        pushed -= middle[:, 3:] + middle[:, :3] * dt
        quats = batch.multiply(frames[windows], self.gyro_attitudes(shared, times))
        cameras = state.motions[windows, :3] + state.motions[windows, 3:] * dt
        cameras += batch.rotate(frames[windows], pushed) + batch.rotate(quats, shared[LEVER_ARM])
        cameras -= 0.5 * so3.GRAVITY * dt * dt * self.up(shared)
        R_map_camera = batch.matrix(batch.multiply(quats, self.mounting(shared)))[self._images]
        measured = np.einsum("nij,nj->ni", R_map_camera, self._rays.rays)
        return batch.unit(self._rays.points - cameras[self._images]) - measured

    def jacobian(self, state: State) -> object:
        """No ray depends on two windows, so one nudge serves them all."""
        here, count = self.residuals(state), len(self._middles)
        slopes = []
        for nudge in NUDGE * np.eye(OWN + SHARED):
            step = np.concatenate([nudge[OWN:], np.tile(nudge[:OWN], count)])
            slopes.append((self.residuals(self.moved(state, step)) - here) / NUDGE)
        own = SHARED + OWN * self._rays.windows[:, None] + np.arange(OWN)
        columns = np.column_stack([own, np.tile(np.arange(SHARED), (len(own), 1))])
        return block_rows(np.stack(slopes, axis=2), columns, SHARED + OWN * count)

    def moved(self, state: State, step: Array) -> State:
        own = step[SHARED:].reshape(-1, OWN)
        quats = batch.multiply(batch.exp(own[:, :3]), state.quats)
        return State(state.shared + step[:SHARED], quats, state.motions + own[:, 3:])

    def prior(self, state: State) -> tuple[Array, Array]:
        free = np.zeros(OWN * len(self._middles))
        return np.concatenate([self.sigmas**-2.0, free + 1e-2]), np.concatenate(
            [state.shared, free]
        )

    def _integrate(self, errors: tuple[float, ...]) -> tuple[Array, Array]:
        """Return R_gyro_imu, and the force in the gyro's frame integrated once and twice."""
        imu, shared = self._imu, np.zeros(SHARED)
        shared[_IMU] = errors
        steps = np.diff(imu[:, :1], axis=0, prepend=imu[:1, :1])

        def increments(rates: Array) -> Array:
            return 0.5 * (rates + np.roll(rates, 1, axis=0)) * steps

        rates = imu[:, 1:4] @ (np.eye(3) + shared[GYRO_SCALES].reshape(3, 3)).T - shared[GYRO_BIAS]
        quats = batch.accumulate(batch.exp(increments(rates)))
        once = np.cumsum(increments(batch.rotate(quats, imu[:, 4:] - shared[FORCE_BIAS])), axis=0)
        return quats, np.column_stack([once, np.cumsum(increments(once), axis=0)])
