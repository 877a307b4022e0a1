"""A survey from start to end."""

from collections import Counter
from collections.abc import Callable, Mapping
from math import degrees, radians
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..health import listed
from ..parameters.stage_settings import ObserverSettings, select
from ..storage.marker_map import Marker
from ..summary import Summary
from . import survey_frame
from .recording import Recording
from .rig import RigCalibration
from .single_poses import inverted
from .survey_fit import Survey, fit_markers
from .survey_views import KeyFrame, key_frames

MIN_TWICE, TWICE_SHARE = 3, 0.02  # pictures, and of those that have it; fewer may be misreadings
MIN_PICTURES = 15  # a marker that is seen so often belongs in the map
MAX_GOOD_RESIDUAL = radians(0.3)  # two pixels of a common camera
MAX_GOOD_SIGMA = 0.02  # m
CAMERA_PROBLEMS = (
    "camera_model",
    "calibration_mismatch",
    "no_calibration",
    "wrong_dictionary",
    "image_mirrored",
    "image_invalid",
    "image_blank",
    "camera_info_invalid",
    "phantom_ids",
)


class Surveyor:
    """Fits the markers, puts them in a frame, and says in `summary` how well that went."""

    def __init__(
        self,
        recording: Recording,
        size_of: Callable[[int], float],
        known: Mapping[int, Marker],
        summary: Summary,
        tick: Callable[[], object],
    ) -> None:
        self._recording, self._size_of, self._known = recording, size_of, known
        self._summary, self._tick = summary, tick
        self.is_level = True
        summary.warnings += filter(None, map(recording.problem, CAMERA_PROBLEMS))
        self._frames: list[KeyFrame]
        self._frames, views = key_frames(recording.cameras, size_of)
        if not self._frames:
            lack = (
                "the lines of sight have no corners" if recording.cameras else "no marker was seen"
            )
            raise InputError("; ".join([f"nothing to survey: {lack}", *summary.warnings]))
        shots = Counter(
            id_ for camera in recording.cameras for shot in camera.shots for id_ in shot.ids
        )
        twice = [
            id_
            for id_, count in recording.twice.items()
            if count >= max(MIN_TWICE, TWICE_SHARE * shots[id_])
        ]
        left_out = dict.fromkeys(twice, "is there twice: both were in one picture")
        held = {id_: _matrix(marker) for id_, marker in known.items() if marker.quat_xyzw}
        if known and not held:
            raise InputError("--extend needs a map with orientations, as a survey writes it")
        self._survey: Survey = fit_markers(self._frames, views, held, left_out, tick)
        if not known and (scale := survey_frame.stereo_scale(self._survey, self._frames)):
            self._rescale(scale)
        self._seen = {id_ for id_, count in shots.items() if count >= MIN_PICTURES}
        self.step = ""  # that would help, if the map is not good
        for id_ in set(shots) - {*self._survey.markers, *left_out, *known}:
            left_out[id_] = "was seen too little: in no key frame"

    def calibrate(self, parameters: Mapping[str, Any]) -> RigCalibration:
        return RigCalibration(
            self._recording, parameters, self._summary, self._markers(np.eye(4)), self._tick
        )

    def place(
        self, parameters: Mapping[str, Any], origin: int | None, up: so3.Floats | None
    ) -> tuple[dict[int, Marker], Array]:
        """Return the map and the camera's path in their final frame."""
        survey, settings = self._survey, select(ObserverSettings, parameters)
        if origin is not None and origin not in survey.markers:
            raise InputError(
                f"--origin {origin} is not among the surveyed markers: {listed(survey.markers)}"
            )
        first = min(survey.markers) if origin is None else origin
        up = up or survey_frame.gravity_up(survey, self._frames, self._recording, settings)
        to_own_axes = np.eye(4)  # A map is in the axes of world_frame, whichever is up.
        to_own_axes[:3, :3] = so3.matrix(
            so3.inverse(self._recording.pipeline.positions.world.quat_up_world)
        )
        if self._known:
            pose, frame = np.eye(4), "that of the map that was extended"
        elif origin is None and (
            external := survey_frame.external_frame(survey, self._frames, settings, up)
        ):
            pose, frame = (
                to_own_axes @ external[0],
                f"the world of the external positions; {external[1]}",
            )
            self._summary.warnings += filter(None, external[2:])
        elif up:
            pose = to_own_axes @ survey_frame.level_frame(survey.markers[first], up)
            frame = f"level by the IMU, with the origin and the x axis from marker {first}"
        else:
            pose, self.is_level = inverted(survey.markers[first]), False
            lack = (
                "the camera's mounting is unknown"
                if len(self._recording.imu)
                else "there is no IMU"
            )
            frame = f"that of marker {first}, and not level, since {lack}"
            self._summary.warnings.append(f"the map is in the frame {frame.removeprefix('that ')}")
        self._summary.facts["frame"] = frame
        times = {index: self._frames[index].time for index in survey.cameras}
        route = np.array(
            [(pose @ survey.cameras[n])[:3, 3] for n in sorted(times, key=times.__getitem__)]
        )
        return dict(sorted({**self._markers(pose), **self._known}.items())), route

    def judge(self) -> None:
        survey, summary = self._survey, self._summary
        summary.facts["key frames"] = str(len(survey.cameras))
        for id_, sigma in survey.sigmas.items():
            certainty = "kept" if id_ in self._known else f"sigma {1e3 * sigma:.1f} mm"
            summary.facts[f"marker {id_}"] = (
                f"{certainty}, residual {degrees(survey.residuals[id_]):.3f} deg, "
                f"{survey.views[id_]} views"
            )
        for id_, reason in sorted(survey.left_out.items()):
            outcome = "it is kept as the map has it" if id_ in self._known else "it is left out"
            summary.warnings.append(f"marker {id_} {reason}; {outcome}")
        residual, sigma = np.median(list(survey.residuals.values())), max(survey.sigmas.values())
        missing = self._seen - {*survey.markers, *self._known}
        count = len(survey.markers)
        summary.verdict = f"{count} marker(s) of the {count + len(missing)} seen, "
        summary.verdict += f"with sigmas up to {1e3 * sigma:.1f} mm"
        if residual >= MAX_GOOD_RESIDUAL:
            reason, self.step = "they fit poorly", "check the camera's intrinsics and the sizes"
        elif missing:
            reason = f"{listed(sorted(missing))} could not be mapped"
            self.step = "record again, with each of those in one picture with a mapped marker"
        elif not self.is_level:
            reason = "the map is not level"
        elif sigma >= MAX_GOOD_SIGMA:
            reason, self.step = "that is too uncertain", "record again, nearer to the markers"
        else:
            return
        summary.good, summary.verdict = False, f"{summary.verdict}, but {reason}"

    def _rescale(self, scale: float) -> None:
        words = f"the distance between the cameras gives {scale:.4f} times the markers' own"
        if abs(scale - 1.0) > survey_frame.MAX_SCALE_ERROR:
            self._summary.warnings.append(f"for the scale, {words}: is --size right?")
            return
        self._summary.facts["scale"] = f"{words}, and is used"
        for pose in (*self._survey.markers.values(), *self._survey.cameras.values()):
            pose[:3, 3] *= scale

    def _markers(self, frame: Array) -> dict[int, Marker]:
        poses = {id_: frame @ pose for id_, pose in self._survey.markers.items()}
        return {
            id_: Marker(
                pose[:3, 3].tolist(), so3.from_matrix(pose[:3, :3].tolist()), self._size_of(id_)
            )
            for id_, pose in poses.items()
        }


def _matrix(marker: Marker) -> Array:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = so3.matrix(marker.quat_xyzw or so3.IDENTITY), marker.position
    return pose
