"""Calibrates a rig with the fit that its recording allows, and keeps what the motion determines."""

from collections.abc import Callable, Mapping
from math import degrees, radians
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..errors import InputError
from ..geometry import so3
from ..parameters.stage_settings import CAMERAS, ObserverSettings, select
from ..storage.marker_map import Marker
from ..summary import Summary
from .iron import fit_iron
from .map_fit import fit_to_map
from .mocap_fit import fit_to_mocap
from .recording import CameraRecording, Recording
from .rig_fit import RigFit

MAX_DURATION = 300.0  # s
MIN_TURNING = 0.03  # rad/s of change in the rate
MIN_POSITIONS = 10
MAX_MOUNTING_SIGMA = radians(1.0)
MAX_OFFSET_SIGMA = 0.015  # s
MAX_LEVER_SIGMA = 0.02  # m
MAX_IRON_SIGMA, MAX_IRON_RESIDUAL = 0.03, 0.1  # as shares of the field
# A fit is refused above the first of these, and above the second if that is far above the noise.
MAX_RESIDUAL, NOTABLE_RESIDUAL, FAR_ABOVE = radians(3.0), radians(0.4), 6.0
LEVEL = radians(2.0)


class RigCalibration:
    """`values` are the parameters that were found, and `up` is the vertical in the map's axes.

    With `markers`, the fit is to that map, whatever positions the recording has.
    """

    def __init__(
        self,
        recording: Recording,
        parameters: Mapping[str, Any],
        summary: Summary,
        markers: Mapping[int, Marker] | None = None,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.values: dict[str, Any] = {}
        self.up: so3.Floats | None = None
        self.undetermined: list[str] = []
        self._recording, self._summary, self._tick = recording, summary, tick
        self._settings = select(ObserverSettings, parameters)
        try:
            self._require_motion()
            if not (recording.cameras or len(recording.fields)):
                raise InputError(
                    "there are no sightings; `so3-observer check` says what is missing"
                )
            for camera in recording.cameras:
                self._take(camera, self._fit(camera, markers))
            if len(recording.fields):
                self._take_iron()
            if not self.values:
                raise InputError("; ".join(summary.warnings))
        except InputError as error:
            raise InputError(f"cannot calibrate: {error}") from None
        if markers is None and self.up and so3.angle_between(self.up, so3.UP_FORCE) > LEVEL:
            summary.warnings.append(
                f"the map is {degrees(so3.angle_between(self.up, so3.UP_FORCE)):.0f} degrees from "
                "level. That does no harm here, but the observer needs a level one, as `survey` "
                "makes it"
            )

    @property
    def verdict(self) -> str:
        missing = ", ".join(dict.fromkeys(self.undetermined))
        return (
            f"without {missing}; record livelier motion"
            if missing
            else "with every value determined"
        )

    def _require_motion(self) -> None:
        imu = self._recording.imu
        if len(imu) < 2:
            causes = [problem.text for problem in self._recording.pipeline.problems().values()]
            raise InputError("; ".join(["it needs the gyro and the accelerometer", *causes]))
        span = max(round(0.2 / np.median(np.diff(imu[:, 0]))), 1)
        turning = np.linalg.norm(uniform_filter1d(imu[:, 1:4], span, axis=0).std(axis=0))
        if turning < MIN_TURNING:
            raise InputError(
                f"the rig is at rest, or turns steadily (its rate varies by {turning:.3f} rad/s; "
                f"it takes {MIN_TURNING}). Wave it about all three axes"
            )

    def _fit(self, camera: CameraRecording, markers: Mapping[int, Marker] | None) -> RigFit:
        recording, settings = self._recording, self._settings
        if markers is None and len(camera.positions) >= MIN_POSITIONS:
            offsets = {
                "camera": settings.camera_offset(camera.frame),
                "mocap": settings.mocap_time_offset,
            }
            given = {name: value - settings.imu_time_offset for name, value in offsets.items()}
            fit = fit_to_mocap(recording, camera, given)
        else:
            imu = recording.imu[recording.imu[:, 0] < recording.imu[0, 0] + MAX_DURATION]
            fit = fit_to_map(imu, camera, markers or self._known_markers(), self._tick)
        if fit.residual > min(MAX_RESIDUAL, max(NOTABLE_RESIDUAL, FAR_ABOVE * fit.noise)):
            raise InputError(
                f"the best fit leaves {degrees(fit.residual):.2f} degrees on the lines of sight, "
                f"whose noise is {degrees(fit.noise):.2f}; "
                + (
                    recording.problem("camera_model")
                    or "check the camera's intrinsics, the markers' positions and sizes, world_up "
                    "and the units"
                )
            )
        if text := recording.problem("camera_model"):
            self._summary.warnings.append(text)
        return fit

    def _known_markers(self) -> dict[int, Marker]:
        positions = self._recording.pipeline.positions
        if not self._recording.markers:
            raise InputError(
                "no marker that was seen has a position; set marker_map, or run `survey`"
            )
        return {id_: positions.markers.posed(id_) for id_ in self._recording.markers}

    def _take(self, camera: CameraRecording, fit: RigFit) -> None:
        """Of several cameras, each has its own values, and the first also sets the common ones."""
        summary, cameras = self._summary, self._recording.cameras
        own = Summary("")
        values = self._mounting(fit, camera, own)
        for sensor, (offset, sigma) in fit.offsets.items():
            name = f"{sensor}_time_offset"
            if sigma < MAX_OFFSET_SIGMA:
                values[name] = round(float(offset) + self._settings.imu_time_offset, 5)
                own.facts[name] = f"{1e3 * values[name]:+.1f} ms +- {1e3 * sigma:.1f}"
            else:
                verb = "Turn" if sensor == "camera" else "Move"
                self._leave(own, name, f"{verb} the rig to and fro, faster")
        if fit.lever_arm and fit.lever_arm[1] < MAX_LEVER_SIGMA:
            values["camera_position"] = arm = _rounded(fit.lever_arm[0], 4)
            own.facts["camera_position"] = f"{list(arm)} m +- {fit.lever_arm[1]:.3f}"
        elif fit.lever_arm:
            self._leave(own, "camera_position", "Measure it, or turn the rig faster about all axes")
        prefix = f"{camera.name}: " if len(cameras) > 1 else ""
        summary.facts |= {prefix + name: text for name, text in (own.facts | fit.facts).items()}
        summary.warnings += [prefix + text for text in own.warnings]
        if prefix or camera.name in self._settings.cameras:
            names = [name for name in values if name.startswith("camera")]
            self.values |= {f"{CAMERAS}{camera.name}.{name}": values[name] for name in names}
        if camera is cameras[0]:
            self.values = values | self._gyro(fit) | self.values
            self.up = fit.up

    def _mounting(self, fit: RigFit, camera: CameraRecording, own: Summary) -> dict[str, Any]:
        name, quat = "camera_rotation_xyzw", fit.quat_imu_camera
        variances, axes = np.linalg.eigh(fit.mounting_covariance)
        sigma = abs(variances[-1]) ** 0.5
        if sigma > MAX_MOUNTING_SIGMA:
            axis = "({:.1f}, {:.1f}, {:.1f})".format(*axes[:, -1])
            what = f"the mounting about the IMU's axis {axis}"
            self._leave(own, name, "Turn the rig about the other axes too", what)
            return {}
        own.facts[name] = f"{list(_rounded(quat))} +- {degrees(sigma):.2f} deg"
        if camera.mounting:
            change = so3.distance(quat, camera.mounting[1])
            kept = ": within three sigma, so that is kept" if change < 3.0 * sigma else ""
            own.facts["from the present mounting"] = f"{degrees(change):.2f} deg{kept}"
            return {name: _rounded(camera.mounting[1] if kept else quat)}
        return {name: _rounded(quat)}

    def _gyro(self, fit: RigFit) -> dict[str, Any]:
        if fit.gyro_matrix is None:
            return {"gyro_matrix": ()} if self._settings.gyro_matrix else {}
        scales = ", ".join(f"{1.0 / size:.3f}" for size in np.linalg.norm(fit.gyro_matrix, axis=0))
        self._summary.facts["gyro_matrix"] = str(np.round(fit.gyro_matrix, 3).tolist())
        self._summary.warnings.append(
            f"the gyro's scale or axes are off: its x, y and z read {scales} times the true rate. "
            "gyro_matrix corrects that; a large error is better mended in the driver"
        )
        return {"gyro_matrix": _rounded(fit.gyro_matrix.ravel())}

    def _take_iron(self) -> None:
        recording = self._recording
        iron, summary = fit_iron(recording.fields, recording.imu, recording.bias), self._summary
        if not iron.sigma < MAX_IRON_SIGMA or iron.residual > MAX_IRON_RESIDUAL:
            self._leave(
                summary, "hard_iron", "Turn the rig about all axes, away from steel and magnets"
            )
            return
        self.values["hard_iron"] = tuple(float(f"{value:.5g}") for value in iron.hard)
        self.values["soft_iron"] = _rounded(iron.soft.ravel(), 4)
        summary.facts["hard_iron"] = (
            f"{list(self.values['hard_iron'])} +- {iron.sigma:.1%} of the field"
        )
        summary.facts["soft_iron"] = str(np.round(iron.soft, 3).tolist())

    def _leave(self, summary: Summary, name: str, cure: str, what: str = "") -> None:
        self.undetermined.append(name)
        summary.facts[name] = "not determined, and left as it is"
        summary.warnings.append(f"the motion does not determine {what or name}. {cure}")


def _rounded(values: Any, digits: int = 6) -> tuple[float, ...]:
    return tuple(round(float(value), digits) + 0.0 for value in values)
