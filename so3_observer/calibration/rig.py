"""The rig's parameters from a fit: those that the motion determines, and no others."""

from collections.abc import Callable
from math import degrees, radians
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..models.wheels import overreading
from ..parameters.stage_settings import CAMERAS
from ..summary import Summary
from . import refutations
from .fit import Fit
from .iron import fit_iron
from .least_squares import sigmas
from .recording import Recording
from .unknowns import Task
from .views import gather

MAX_DURATION = 300.0  # s
MIN_TURNING = 0.03  # rad/s of change in the rate
MAX_MOUNTING_SIGMA = radians(1.0)
ASKEW_AXES = radians(0.5)  # by which an uncalibrated IMU's axes are turned in its own frame
MAX_OFFSET_SIGMA = 0.005  # s
MAX_LEVER_SIGMA = 0.02  # m
MAX_IRON_SIGMA, MAX_IRON_RESIDUAL = 0.03, 0.1  # as shares of the field
SIGNIFICANT = 3.0  # sigmas; a given value within them is kept
LEVEL = radians(2.0)


def fit_to_known(recording: Recording, task: Task, tick: Callable[[], object]) -> Fit:
    """Fit the path and the rig to the task's markers."""
    if not task.known:
        raise InputError("no marker that was seen has a position; set marker_map, or run `survey`")
    views = gather(recording.cameras)
    views = views.where(np.isin(views.ids, list(task.known)))
    has_axes = not recording.pipeline.observer.images.corners_refuted
    posed = [id_ for id_, marker in task.known.items() if has_axes and marker.corners()]
    return Fit(recording, task, views.as_centres(~np.isin(views.ids, posed)), tick)


def require_motion(recording: Recording) -> None:
    imu = recording.imu
    if fault := recording.spoiling_fault():
        raise InputError(fault)
    if len(imu) < 2:
        causes = [problem.text for problem in recording.pipeline.problems().values()]
        raise InputError("; ".join(["it needs the gyro and the accelerometer", *causes]))
    span = max(round(0.2 / np.median(np.diff(imu[:, 0]))), 1)
    turning = np.linalg.norm(uniform_filter1d(imu[:, 1:4], span, axis=0).std(axis=0))
    if turning < MIN_TURNING:
        raise InputError(
            f"the rig is at rest, or turns steadily (its rate varies by {turning:.3f} rad/s; "
            f"it takes {MIN_TURNING}). Record it turning left and right, and if it is held in "
            "a hand, about all three axes"
        )
    if not (recording.cameras or len(recording.fields)):
        raise InputError("there are no sightings; `so3-observer check` says what is missing")


class RigCalibration:
    """`values` are the parameters that were found.

    `undetermined` names the others, and `missing` those of them that the nodes cannot do without.
    """

    def __init__(
        self, recording: Recording, fit: Fit | None, gyro_matrix: so3.Floats, summary: Summary
    ) -> None:
        """`gyro_matrix` is the given one, which the recording was read without."""
        self.values: dict[str, Any] = {}
        self.undetermined: list[str] = []
        self.missing: list[str] = []
        self._recording, self._summary, self._settings = recording, summary, recording.settings
        if fit:
            refutations.require_sound(fit)
            if not fit.has_imu:
                raise InputError(
                    "the pictures show too little turning to find the camera's mounting. Turn the "
                    "rig more, or give a rough one on /tf_static or as camera_rotation_xyzw"
                )
            for number in range(len(recording.cameras)):
                self._take_camera(fit, number)
            self._take_common(fit)
            self.values |= self._gyro(fit, gyro_matrix)
        if len(recording.fields):
            self._take_iron(fit.state["stretch.gyro_bias"].mean(axis=0) if fit else recording.bias)

    @property
    def is_complete(self) -> bool:
        """No drive on a floor determines everything, so there the given values may stand."""
        lacking = self.missing if self._recording.is_on_a_floor else self.undetermined
        return not (lacking or "hard_iron" in self.undetermined)

    @property
    def verdict(self) -> str:
        names = ", ".join(dict.fromkeys(self.undetermined))
        return f"without {names}" if names else "with every value determined"

    def _take_camera(self, fit: Fit, number: int) -> None:
        """Of several cameras, each has its own values, and the first also sets the common ones."""
        summary, cameras, own = self._summary, self._recording.cameras, Summary("")
        camera = cameras[number]
        values = self._mounting(fit, number, own) | self._timing(fit, number, own)
        if not fit.positions:
            values |= self._lever_arm(fit, number, own)
        if number in fit.findings.focal:
            given = self._settings.of_camera(camera.frame, "camera_focal_scale")
            values["camera_focal_scale"] = round(
                given * (1 + fit.state["camera.lens"][number, 0]), 4
            )
        prefix = f"{camera.name}: " if len(cameras) > 1 else ""
        summary.facts |= {prefix + name: text for name, text in own.facts.items()}
        summary.warnings += [prefix + text for text in own.warnings]
        if prefix or camera.name in self._settings.cameras:
            self.values |= {f"{CAMERAS}{camera.name}.{name}": values[name] for name in values}
        if number == 0:
            self.values = values | self.values

    def _mounting(self, fit: Fit, number: int, own: Summary) -> dict[str, Any]:
        name, quat = "camera_rotation_xyzw", fit.state["camera.rotation"][number].tolist()
        given, draws = self._recording.cameras[number].mounting, fit.errors["camera.rotation"]
        spreads, axes = _principal(draws[:, number])
        change = so3.log(so3.multiply(quat, so3.inverse(given[1]))) if given else so3.ZERO
        # An IMU with scale errors was never calibrated, so its axes are askew in its frame too.
        askew = ASKEW_AXES * (fit.findings.gyro or _force_scales_differ(fit))
        shown = _shown(change, spreads, axes, MAX_MOUNTING_SIGMA, askew)
        if spreads[-1] > MAX_MOUNTING_SIGMA:
            what = "the mounting about the IMU's axis ({:.1f}, {:.1f}, {:.1f})".format(*axes[:, -1])
            on_floor = "Drive past the markers with odometry_topic set, or measure it"
            self._leave(own, name, "Turn the rig about the other axes too", on_floor, what)
            self.missing += [name] * (not given)
            if not (given and shown.any()):
                return {}
            own.facts[name] = f"turned by {degrees(so3.norm(shown)):.2f} deg about the other axes"
            return {name: _rounded(so3.multiply(so3.exp(shown), given[1]))}
        own.facts[name] = f"{list(_rounded(quat))} +- {degrees(spreads[-1]):.2f} deg"
        variance = spreads[-1] ** 2
        if given:
            kept = "" if shown.any() else ": too little to be sure of, so that is kept"
            own.facts["from the present mounting"] = f"{degrees(so3.norm(change)):.2f} deg{kept}"
            if kept:  # It may be off by that change, which is spread over three axes.
                quat, variance = given[1], variance + so3.dot(change, change) / 3.0
        sigma = max(round(float(variance) ** 0.5, 5), 1e-5)
        return {name: _rounded(quat), "camera_rotation_sigma": sigma}

    def _lever_arm(self, fit: Fit, number: int, own: Summary) -> dict[str, Any]:
        name, camera = "camera_position", self._recording.cameras[number]
        arm = fit.state["camera.lever_arm"][number]
        spreads, axes = _principal(fit.errors["camera.lever_arm"][:, number])
        if spreads[-1] < MAX_LEVER_SIGMA:
            own.facts[name] = f"{list(_rounded(arm, 4))} m +- {spreads[-1]:.3f}"
            return {name: _rounded(arm, 4)}
        self._leave(own, name, "Measure it, or turn the rig faster about all axes", "Measure it")
        if camera.mounting and camera.is_placed:
            shown = _shown(arm - camera.mounting[0], spreads, axes, MAX_LEVER_SIGMA)
            if shown.any():
                own.facts[name] = f"moved by {list(_rounded(shown, 3))} m, where that is determined"
                return {name: _rounded(shown + camera.mounting[0], 4)}
        return {}

    def _timing(self, fit: Fit, number: int, own: Summary) -> dict[str, Any]:
        values = self._offset(fit, "camera", number, own)
        name, readout = "camera_readout_time", float(fit.state["camera.readout"][number, 0])
        sigma = sigmas(fit.errors["camera.readout"])[number, 0]
        change = abs(readout - self._recording.cameras[number].readout_time)
        if (
            sigma < MAX_OFFSET_SIGMA
            and change > max(SIGNIFICANT * sigma, 0.002)
            and abs(readout) < 0.2
        ):
            own.facts[name] = f"{1e3 * readout:+.1f} ms +- {1e3 * sigma:.1f}"
            values[name] = round(readout, 5)
        return values

    def _offset(self, fit: Fit, sensor: str, row: int, summary: Summary) -> dict[str, Any]:
        name, sigma = f"{sensor}_time_offset", sigmas(fit.errors[f"{sensor}.offset"])[row, 0]
        if sigma > MAX_OFFSET_SIGMA:
            verb = "Turn" if sensor == "camera" else "Move"
            self._leave(summary, name, *[f"{verb} the rig to and fro, faster"] * 2)
            return {}
        offset = float(fit.state[f"{sensor}.offset"][row, 0]) + self._settings.imu_time_offset
        summary.facts[name] = f"{1e3 * offset:+.1f} ms +- {1e3 * sigma:.1f}"
        return {name: round(offset, 5)}

    def _take_common(self, fit: Fit) -> None:
        summary, state = self._summary, fit.state
        if fit.positions:
            self.values |= self._offset(fit, "mocap", 0, summary)
        scales = state["imu.force_errors"][0, :3]
        if _force_scales_differ(fit):
            reads = ", ".join(f"{1.0 / (1.0 + scale):.3f}" for scale in scales)
            summary.facts["accelerometer"] = f"its x, y and z read {reads} times the true force"
        if fit.wheels:
            sigma = sigmas(fit.errors["stretch.wheel_scale"].mean(axis=1))[0]
            scale = overreading(state["stretch.wheel_scale"].mean())
            summary.facts["wheels"] = f"they read {scale:+.1%} (sigma {sigma:.1%})"
        summary.facts["median residual"] = f"{degrees(refutations.residual(fit)):.3f} deg"
        tilt = so3.angle_between(fit.up(), (0.0, 0.0, 1.0))
        if tilt > LEVEL and not fit.task.size_of:
            summary.warnings.append(
                f"the map is {degrees(tilt):.0f} degrees from level. That does no harm here, but "
                "the observer needs a level one, as `survey` makes it"
            )

    def _gyro(self, fit: Fit, given: so3.Floats) -> dict[str, Any]:
        columns = fit.findings.gyro_columns
        if not fit.findings.gyro:
            return {"gyro_matrix": ()} if given and len(columns) == 3 else {}
        matrix = np.reshape(given, (3, 3)) if given else np.eye(3)
        matrix[:, columns] = fit.state["imu.gyro_matrix"].reshape(3, 3)[:, columns]
        reads = ", ".join(f"{'xyz'[n]} reads {1.0 / so3.norm(matrix[:, n]):.3f}" for n in columns)
        self._summary.facts["gyro_matrix"] = str(np.round(matrix, 3).tolist())
        self._summary.warnings.append(
            f"the gyro's scale or axes are off: its {reads} times the true rate. gyro_matrix "
            "corrects that; a large error is better mended in the driver"
        )
        return {"gyro_matrix": _rounded(matrix.ravel())}

    def _take_iron(self, bias: so3.Floats) -> None:
        recording = self._recording
        iron, summary = fit_iron(recording.fields, recording.imu, bias), self._summary
        if not iron.sigma < MAX_IRON_SIGMA or iron.residual > MAX_IRON_RESIDUAL:
            self._leave(
                summary,
                "hard_iron",
                "Turn the rig about all axes, away from steel and magnets",
                "Take the sensor off the robot to calibrate it, or use its maker's values",
            )
            return
        self.values["hard_iron"] = tuple(float(f"{value:.5g}") for value in iron.hard)
        self.values["soft_iron"] = _rounded(iron.soft.ravel(), 4)
        summary.facts["hard_iron"] = (
            f"{list(self.values['hard_iron'])} +- {iron.sigma:.1%} of the field"
        )
        summary.facts["soft_iron"] = str(np.round(iron.soft, 3).tolist())

    def _leave(self, summary: Summary, name: str, cure: str, on_floor: str, what: str = "") -> None:
        """`on_floor` is the cure for a robot, which cannot be waved about."""
        cure = on_floor if self._recording.is_on_a_floor else cure
        self.undetermined.append(name)
        summary.facts[name] = "not determined, and left as it is"
        summary.warnings.append(f"the motion does not determine {what or name}. {cure}")


def _principal(draws: Array) -> tuple[Array, Array]:
    """Return the sigmas along the principal axes, the largest last, and those axes as columns."""
    variances, axes = np.linalg.eigh(draws.T @ draws / len(draws))
    return np.abs(variances) ** 0.5, axes


def _force_scales_differ(fit: Fit) -> bool:
    spreads = sigmas(fit.errors["imu.force_errors"])[0, :3]
    return bool((np.abs(fit.state["imu.force_errors"][0, :3]) > SIGNIFICANT * spreads).any())


def _shown(change: Any, spreads: Array, axes: Array, limit: float, tolerance: float = 0.0) -> Array:
    """Return the part of a change along the determined axes, or zero if it is not significant."""
    parts = np.where(spreads < limit, np.dot(change, axes), 0.0)
    return axes @ parts * (so3.norm(parts / (tolerance + SIGNIFICANT * spreads + 1e-12)) > 1.0)


def _rounded(values: Any, digits: int = 6) -> tuple[float, ...]:
    return tuple(round(float(value), digits) + 0.0 for value in values)
