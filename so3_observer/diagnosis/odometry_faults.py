"""The faults that can set the wheels against the IMU or the camera, each as a fitted model."""

from math import degrees
from typing import NamedTuple

import numpy as np

from ..fusion.tuning import LARGE_ANGLE, RIVAL_MARGIN
from ..geometry import so3
from ..geometry.batch import Array
from ..models.wheels import PIVOT_SIGMA, SCALE_SIGMA
from .odometry_evidence import RATE_NOISE, SLIP_RATE, Rows, Window
from .verdict import CALIBRATE, SIGNIFICANT, Finding, Fit, accused

HARMLESS_LAG = 0.2  # s; a driver's smoothing gives less
HARMLESS_SCALE = 3.0 * SCALE_SIGMA  # the filter's own state takes up as much
SLIP_ROWS = 3  # about seconds of the accelerometer's evidence that one slip may have made
MAX_SKID = 2.5  # times the true rate of turn; a skid-steer base that is not calibrated reads less
MIN_TURNING = 0.1  # rad/s of change in the rate
SOUND_AXES = np.array((1.0, 1j))
MEND_URDF = "Mend the IMU's link in the URDF; no calibration can make up for it"
# The four misfits of a hypothesis. The last is the accelerometer's without its worst stretch.
GYRO, FORCE, CAMERA, LASTING_FORCE = range(4)
SECOND_FAULT = 3  # parameters that a hypothesis pays if it needs another fault beside it


class Hypothesis(NamedTuple):
    misfits: Array  # chi-square
    parameters: int = 0
    finding: Finding | None = None  # none for a sound rig, or a fault too small to matter
    remedy: tuple[float, Array] | None = None  # the new lag and axes


class Comparison:
    """The gyro, the accelerometer and the camera against the wheels, at one lag."""

    def __init__(self, window: Window, lag: float, axes: Array, by_wheels: bool = False) -> None:
        """`by_wheels` takes the rate of turn from them, and not from the gyro."""
        self._window, self._lag, self._axes = window, lag, axes
        self._twists, known = window.twists(lag)
        self._gains, bias, misses = window.turning(self._twists, known)
        self._has_turned = np.ptp(self._twists[:, 5]) > MIN_TURNING
        self._turning_misfit = float(np.minimum(misses**2, SLIP_RATE**2).sum()) / RATE_NOISE**2
        rate = self._twists[:, 5] if by_wheels else window.rates[:, 2] - bias
        count, known = known.sum(), known & (np.abs(misses) < SLIP_RATE)
        self._force = window.accelerations(self._twists, known, rate)
        self._camera = window.displacements(self._twists, known, rate)
        forces, legs = 2 * len(self._force.seen), 2 * len(self._camera.seen)
        self.rows = np.maximum((count, forces, legs, forces), 1)

    def signal(self) -> Array:
        """Return the misfits that there would be if the sensors had seen no motion."""
        force, camera = (_square(row.predicted(self._axes)) for row in (self._force, self._camera))
        return np.array((0.0, force.sum(), camera.sum(), 0.0))

    def misfits(self, axes: Array = None, imu: complex = 1.0, camera: complex = 1.0) -> Array:
        """Return the four. `imu` and `camera` multiply what each should have seen."""
        axes, both = self._axes if axes is None else axes, (self._force, self._camera)
        misses = [rows.seen - by * rows.predicted(axes) for rows, by in zip(both, (imu, camera))]
        slopes = [imu * self._force.pivot, camera * self._camera.pivot]
        pivot = _fitted(np.concatenate(slopes)[:, None], np.concatenate(misses), PIVOT_SIGMA)
        force, legs = (_square(miss - pivot * slope) for miss, slope in zip(misses, slopes))
        worst = np.convolve(np.r_[force, 0.0], np.ones(SLIP_ROWS)).max()
        return np.array((self._turning_misfit, force.sum(), legs.sum(), force.sum() - worst))

    def tilted_imu(self) -> Finding | None:
        """A base turns about its own z on any slope, so that axis shows the IMU's tilt."""
        up = np.median(self._window.forces, axis=0).tolist()
        roll, pitch, yaw = self._twists[:, 3:].std(axis=0)
        tilt, turns_flat = so3.angle_between(up, so3.UP_FORCE), roll + pitch < LARGE_ANGLE * yaw
        if not (turns_flat and self._has_turned and tilt > LARGE_ANGLE):
            return None
        if so3.angle_between(self._gains.tolist(), up) > 0.5 * tilt:
            return None
        text = f"the IMU is tilted by {degrees(tilt):.0f} degrees against the base: gravity and "
        return Finding("imu_mounting", f"{text}the axis that it turns about agree. {MEND_URDF}")

    def wrong_turning(self) -> Finding | None:
        """Name a rate of turn that no skid explains, if the other sensors side with the gyro."""
        if not self._has_turned or 1.0 / MAX_SKID < self._gains[2] < MAX_SKID:
            return None
        by_wheels = Comparison(self._window, self._lag, self._axes, by_wheels=True).misfits()
        if not accused(by_wheels[FORCE], {"": Fit(self.misfits()[FORCE])}, self.rows[FORCE], 0.0):
            return None
        return Finding(
            "odometry_scale",
            f"the odometry's rate of turn is wrong: the gyro reads {self._gains[2]:.2f} times as "
            "much. Check the wheels' separation in the driver, and that left and right are "
            "not swapped",
        )

    def late(self) -> Hypothesis:
        finding = lag_finding(self._lag) if abs(self._lag) > HARMLESS_LAG else None
        return Hypothesis(self.misfits(), 1, finding, (float(self._lag), self._axes))

    def faults(self) -> list[Hypothesis]:
        imu, camera = (self._factor(rows) for rows in (self._force, self._camera))
        imu_turn, camera_turn, size = np.angle(imu), np.angle(camera), max(camera.real, 1e-3)
        gain, is_reversed = self._gains[2], self._has_turned and self._gains[2] < 0.0
        # Wheels that turn the wrong way round are at fault, unless the gyro is.
        second_fault = SECOND_FAULT * is_reversed
        gyro = Comparison(self._window, self._lag, self._axes, by_wheels=True)
        return [
            self._wrong_axes(general=False, is_reversed=is_reversed),
            self._wrong_axes(general=True, is_reversed=is_reversed),
            *[Hypothesis(self.misfits(SOUND_AXES), remedy=(self._lag, SOUND_AXES))]
            * (self._axes is not SOUND_AXES),  # A slip had passed for a fault.
            Hypothesis(self.misfits(0.0 * SOUND_AXES)),  # The wheels spin, and nothing moves.
            _if_large(
                self.misfits(imu=np.exp(1j * imu_turn)),
                1 + second_fault,
                abs(imu_turn) > LARGE_ANGLE,
                "imu_mounting",
                f"the IMU is turned by {-degrees(imu_turn):+.0f} degrees about the vertical from "
                f"what TF says: the base's accelerations appear on its other axes. {MEND_URDF}",
            ),
            _if_large(
                self.misfits(camera=np.exp(1j * camera_turn)),
                1 + second_fault,
                abs(camera_turn) > LARGE_ANGLE,
                "mounting_wrong",
                f"the camera's mounting is {abs(degrees(camera_turn)):.0f} degrees off about the "
                f"vertical: the base seems to drive askew. Mend its link, or {CALIBRATE}",
            ),
            _if_large(
                self.misfits(camera=size),
                1 + second_fault,
                abs(np.log(size)) > HARMLESS_SCALE,
                "marker_size",
                f"by the wheels and the IMU, the markers are {1.0 / size:.2f} times the size that "
                "the map gives. Measure the black square, and mend the map",
            ),
            _if_large(
                gyro.misfits(),
                1,
                self._has_turned and abs(gain - 1.0) > HARMLESS_SCALE,
                "gyro_scale",
                f"the gyro's scale is wrong: it reads {gain:.2f} times the wheels' rate of turn, "
                "which the other sensors bear out. Check its range and its axes in the driver",
            ),
        ]

    def _factor(self, rows: Rows) -> complex:
        predicted = rows.predicted(self._axes)
        return (np.vdot(predicted, rows.seen) + 1.0) / (np.vdot(predicted, predicted) + 1.0)

    def _wrong_axes(self, general: bool, is_reversed: bool) -> Hypothesis:
        """Fit a scale along x and along y, or any matrix."""
        rows = Rows(*map(np.concatenate, zip(self._force, self._camera)))
        steps = np.array([(1.0, 0.0), (0.0, 1j), (1j, 0.0), (0.0, 1.0)])[: 4 if general else 2]
        steps = steps[np.abs(steps).dot(np.abs(self._twists[:, :2]).max(axis=0)) > 0.0]
        slopes = np.column_stack((np.column_stack(rows[1:3]) @ steps.T, rows.pivot))
        sigmas = np.r_[np.ones(len(steps)), PIVOT_SIGMA]
        values = _fitted(slopes, rows.seen - rows.predicted(self._axes), sigmas)[:-1]
        # An axis along which it has hardly driven stays as it is.
        shown = np.abs(values) * np.linalg.norm(slopes[:, :-1], axis=0) > RIVAL_MARGIN
        axes = self._axes + (values * shown).dot(steps)
        misfits, count = self.misfits(axes), max(int(shown.sum()), 1) + general
        # Readings of which the other sensors have seen nothing are noise or slip, and no scale.
        sizes = np.linalg.norm(np.column_stack(rows[1:3]), axis=0)
        is_noise = (np.abs(axes) * sizes < SIGNIFICANT) & (axes != self._axes)
        if is_noise.any() or (np.abs(axes / self._axes - 1.0) < HARMLESS_SCALE).all():
            return Hypothesis(misfits, count)
        return Hypothesis(misfits, count, _axes_finding(axes, is_reversed), (self._lag, axes))


def lag_finding(lag: float) -> Finding:
    return Finding(
        "odometry_lag",
        f"the odometry's stamps are {abs(lag):.2f} s {'late' if lag > 0.0 else 'early'} against "
        "the IMU's; the observer allows for that. Stamp each reading when it is taken, from the "
        "IMU's clock",
    )


def _axes_finding(axes: Array, is_reversed: bool) -> Finding | None:
    errors = SOUND_AXES / (axes + 1e-9)
    if not (wrong := [pair for pair in zip("xy", errors) if abs(pair[1] - 1.0) > HARMLESS_SCALE]):
        return None
    if any(abs(error.imag) > LARGE_ANGLE * abs(error) for _, error in wrong):
        turns = " and ".join(f"{name} by {-np.angle(e, deg=True):+.0f}" for name, e in wrong)
        return Finding(
            "imu_mounting",
            f"the odometry's axes are turned against the IMU's and the camera's, {turns} degrees. "
            "Mend the IMU's link in the URDF, or the odometry's child_frame_id or axes",
        )
    reads = " and ".join(f"{error.real:.2f} times the speed along {name}" for name, error in wrong)
    if any(error.real < 0.0 for _, error in wrong):
        return Finding(
            "odometry_scale",
            f"the odometry's sign is reversed: it reads {reads}"
            f"{', and turns the wrong way' * bool(is_reversed)}. Mend the encoders' sign",
        )
    return Finding(
        "odometry_scale",
        f"the odometry's scale is wrong: it reads {reads}. Check the wheels' radius, the gear "
        "ratio and the encoders' ticks in the driver",
    )


def _if_large(misfits: Array, parameters: int, large: bool, cause: str, text: str) -> Hypothesis:
    return Hypothesis(misfits, parameters, Finding(cause, text) if large else None)


def _square(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _fitted(slopes: Array, values: Array, sigmas: Array) -> Array:
    """Return the real unknowns of complex rows, each with a prior of that sigma."""
    information = (slopes.conj().T @ slopes).real + np.eye(slopes.shape[1]) / np.square(sigmas)
    return np.linalg.solve(information, (slopes.conj().T @ values).real)
