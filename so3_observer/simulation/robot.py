"""A wheeled robot that drives round a block of corridors, and what its wheels make of that."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.poses import Pose

HALF_SIDES = (6.0, 3.5)  # m, of the block
SQUARENESS = 0.1
LAP_TIME = 60.0  # s of driving
DRIVE_TIME, RAMP_TIME = 30.0, 2.0  # s between two stops, and to get up to speed
IMU_IN_BASE = (0.1, 0.02, 0.15)  # m
MARKER_HEIGHT, WALL = 0.5, 1.0  # m above the floor, and from the path
MARKER_ANGLE = np.radians(35.0)  # by which a marker is turned from the wall toward the robot
_STEP = 1e-4  # rad, for differentiating the path


class Base(NamedTuple):
    scale: float  # what the wheels read, over the truth
    turn_scale: float
    slip: float  # of the speed
    ahead: float = 0.0  # m from the point that does not move sideways to the base frame
    axes: tuple[float, float, float] = (1.0, 0.0, 0.0)  # the velocities that it measures
    crabbing: float = 0.0  # rad by which it turns away from its path


BASES = {
    "differential": Base(1.02, 1.05, 0.01),
    "skid_steer": Base(1.06, 1.3, 0.06, ahead=0.1),
    "ackermann": Base(0.98, 0.95, 0.015, ahead=0.3),
    "holonomic": Base(1.03, 1.05, 0.03, axes=(1.0, 1.0, 0.0), crabbing=0.5),
    "tracking_camera": Base(1.01, 1.0, 0.01, ahead=0.2, axes=(1.0, 1.0, 1.0), crabbing=0.3),
}


class Drive:
    """The base's true motion. It stands for `pause` seconds, drives for 30, and so on."""

    def __init__(
        self, base: str, pace: float, pause: float, ramp: float, random: Any, block: float = 1.0
    ) -> None:
        self.base, self._pace, self._pause, self._ramp = BASES[base], pace / block, pause, ramp
        self._sides = block * np.multiply(HALF_SIDES, random.uniform(0.85, 1.15, 2))
        self._phase = random.uniform(0.0, 2.0 * np.pi)

    def pose(self, times: Array) -> tuple[Array, Array]:
        """Return the base's positions and attitudes."""
        progress = self._progress(np.asarray(times, dtype=float))
        along = self._along(progress)
        heading = np.arctan2(along[..., 1], along[..., 0])
        heading = heading + self.base.crabbing * np.sin(5.0 * progress + self._phase)
        pitch = -np.arcsin(along[..., 2])
        quats = batch.multiply(
            batch.exp(heading[..., None] * (0.0, 0.0, 1.0)),
            batch.exp(pitch[..., None] * (0.0, 1.0, 0.0)),
        )
        return self._path(progress) + batch.rotate(quats, (self.base.ahead, 0.0, 0.0)), quats

    def markers(self, count: int) -> tuple[Array, Array]:
        """Return centres and headings of markers on alternate walls, one by the start."""
        before = -0.5 * np.pi + 2.0 * np.pi * np.arange(count) / max(count, 1)
        side = (-1.0) ** np.arange(count)
        along = self._along(before)
        heading = np.arctan2(along[:, 1], along[:, 0])
        offset = (2.5 + 1j * WALL * side) * np.exp(1j * heading)
        offsets = np.column_stack([offset.real, offset.imag, np.full(count, MARKER_HEIGHT)])
        return self._path(before) + offsets, heading + side * (0.5 * np.pi - MARKER_ANGLE)

    def _progress(self, times: Array) -> Array:
        cycles, within = np.divmod(np.maximum(times, 0.0), self._pause + DRIVE_TIME)
        driven = eased(within - self._pause) - eased(within - self._pause - DRIVE_TIME + RAMP_TIME)
        driven = driven + cycles * (DRIVE_TIME - RAMP_TIME)
        return 2.0 * np.pi * self._pace * driven / LAP_TIME - 0.5 * np.pi

    def _path(self, progress: Array) -> Array:
        x = np.cos(progress) - SQUARENESS * np.cos(3.0 * progress)
        y = np.sin(progress) + SQUARENESS * np.sin(3.0 * progress)
        height = 0.5 * self._ramp * (1.0 + np.sin(progress))
        return np.stack([self._sides[0] * x, self._sides[1] * (y + 1.0 - SQUARENESS), height], -1)

    def _along(self, progress: Array) -> Array:
        return batch.unit(self._path(progress + _STEP) - self._path(progress - _STEP))


class Wheels:
    """Integrates what the wheels measure, as a driver does. Call `read` for times in order."""

    def __init__(self, drive: Drive, noise: float, random: Any) -> None:
        self._drive, self._noise, self._random = drive, noise, random
        self._pose: Pose = (so3.ZERO, so3.IDENTITY)
        self._slip = np.zeros(3)

    def read(self, times: Array, dt: float) -> list[tuple[so3.Floats, Pose]]:
        """Return the twist over the `dt` before each time, and the pose at it."""
        base = self._drive.base
        readings: list[tuple[so3.Floats, Pose]] = []
        (start, first), (end, last) = self._drive.pose(times - dt), self._drive.pose(times)
        turns = batch.log(batch.multiply(batch.inverse(first), last))
        shifts = batch.rotate(
            batch.inverse(batch.multiply(first, batch.exp(0.5 * turns))), end - start
        )
        turns *= base.turn_scale * np.array((base.axes[2], base.axes[2], 1.0))
        for shift, turn in zip(shifts, turns.tolist()):
            # A slip lasts for about a fifth of a second.
            self._slip += -5.0 * dt * self._slip + self._random.normal(0.0, (10.0 * dt) ** 0.5, 3)
            slip = self._noise * base.slip * np.linalg.norm(shift) * self._slip
            step = ((base.scale * shift + slip) * base.axes).tolist()
            position, quat = self._pose
            middle = so3.turned(quat, *so3.scaled(turn, 0.5))
            self._pose = (so3.add(position, so3.rotate(middle, step)), so3.turned(quat, *turn))
            readings.append((tuple(value / dt for value in step + turn), self._pose))
        return readings


def eased(times: Array, ramp: float = RAMP_TIME) -> Array:
    """Return the integral of a speed that rises smoothly from 0 to 1 in `ramp` seconds."""
    share = np.clip(times / ramp, 0.0, 1.0)
    return ramp * (share**3 - 0.5 * share**4) + np.maximum(times - ramp, 0.0)
