"""What a fit is asked, its unknowns, and what is known of each beforehand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..fusion.aiding.markers import calibration as usual
from ..fusion.aiding.markers.landmarks import MARKER_ANGLE_SIGMA
from ..fusion.aiding.markers.views import MARKER_SIGMA
from ..geometry import so3
from ..geometry.batch import Array
from ..models import wheels
from ..models.imu import FORCE_SCALE_SIGMA, GYRO_SCALE_SIGMA
from ..storage.marker_map import Marker
from ..vision.camera import Camera
from .least_squares import FREE, HELD, Prior, State
from .optics import Correction
from .path import Path
from .recording import Recording
from .turning import Turning
from .wheels_as_imu import TURN_SCALE_SIGMA

UNKNOWN_ROTATION, UNKNOWN_OFFSET = 0.3, 0.1  # rad and s, from the first guess
DOUBT = 3.0  # times the filter's sigmas, for given values that are being calibrated
LEVER_ARM_SIGMA = 0.01  # m, from a drawing or a ruler
SIZE_SIGMA = 0.003  # share, of markers whose ruler was checked
INSET_SIGMA = 0.002  # rad: a common pixel
FORCE_SIGMAS = (FORCE_SCALE_SIGMA, 0.01)  # of the accelerometer's scales, and of its axes in rad
GYRO_BIAS_SIGMA = 1.0  # rad/s
LEFT_OF_LENS = (0.003, 0.001, 0.004, 0.004, 0.01)  # by a calibration; it would bend a whole map
UNKNOWN_LENS = (0.5, 0.02, 0.1, 0.1)  # focal length, aspect and principal point
COEFFICIENT_SIGMAS = {"equidistant": (0.3, 0.1, 0.03, 0.01), "plumb_bob": (0.5, 0.5, 0.003, 0.003)}
ANY_TILT = 0.1  # rad, from the first guess
LOOSE_PLACE = 100.0  # m or m/s from the first guess; it keeps what nothing determines finite


@dataclass(frozen=True)
class Task:
    """`survey`, `calibrate` and `replay --smooth` differ in this alone."""

    known: Mapping[int, Marker] = field(default_factory=dict)
    size_of: Callable[[int], float] | None = None  # With it, other markers are surveyed.
    use_positions: bool = True
    rig_is_given: bool = False  # Then it is only refined, as by the filter, and nothing is doubted.
    lens: Camera | None = None  # the first guess of one that is sought, which made the rays


def stated_sigmas(marker: Marker) -> tuple[float, float]:
    """Return those of its position and its orientation, or else those of a taped marker."""
    return marker.sigma or MARKER_SIGMA, marker.angle_sigma or MARKER_ANGLE_SIGMA


def first_state(recording: Recording, path: Path, guesses: list[Turning], rigid: bool) -> State:
    """Return all but the markers. With no IMU the cameras are mounted only on a `rigid` rig."""
    nodes, stretches, cameras = len(path.times), path.stretches[-1] + 1, recording.cameras
    arms = [camera.mounting[0] if camera.mounting and rigid else so3.ZERO for camera in cameras]
    return {
        "node.attitude": np.tile(so3.IDENTITY, (nodes, 1)),
        "node.position": np.zeros((nodes, 3)),
        "node.velocity": np.zeros((nodes, 3)),
        "stretch.gyro_bias": np.tile(guesses[0].bias, (stretches, 1)),
        "stretch.force_bias": np.zeros((stretches, 3)),
        "stretch.wheel_scale": np.zeros((stretches, 1)),
        "imu.gyro_matrix": guesses[0].gyro_matrix.reshape(1, 9),
        "imu.force_errors": np.zeros((1, 6)),
        "tilt": np.zeros((1, 2)),
        "camera.rotation": np.array([guess.quat_imu_camera for guess in guesses]),
        "camera.lever_arm": np.array(arms),
        "camera.offset": np.array([[guess.offset] for guess in guesses]),
        "camera.readout": np.array([[camera.readout_time] for camera in cameras]),
        "camera.lens": np.zeros((len(cameras), Correction.size)),
        "camera.inset": np.zeros((len(cameras), 1)),
        "base.pivot": np.zeros((1, 3)),
        "mocap.offset": np.array([[recording.mocap_offset]]),
        "mocap.lever_arm": np.zeros((1, 3)),
        "size": np.zeros((1, 1)),  # a share, to which each marker's own is added
        "print.aspect": np.zeros((1, 1)),  # the share by which all are too wide, and too low
    }


def priors(
    recording: Recording, task: Task, state: State, guesses: list[Turning], has_imu: bool
) -> dict[str, Prior]:
    """The means are the first guess, which is what was given wherever that fits."""
    settings, cameras = recording.settings, recording.cameras
    doubt = float(settings.self_calibrate) if task.rig_is_given else DOUBT

    def by_camera(is_given: list[bool], given: Array, unknown: float) -> Array:
        return np.where(is_given, doubt * given, unknown)[:, None]

    timed = [guess.offset == camera.offset for guess, camera in zip(guesses, cameras)]
    # A calibration starts afresh, however good an earlier one claims to be.
    stated = np.array([settings.of_camera(item.frame, "camera_rotation_sigma") for item in cameras])
    stated = stated if task.rig_is_given else np.maximum(stated, usual.MOUNTING_SIGMA)
    rotations = by_camera([g.is_given for g in guesses], stated, UNKNOWN_ROTATION)
    arms = by_camera(
        [camera.is_placed for camera in cameras],
        LEVER_ARM_SIGMA,
        usual.UNKNOWN_LEVER_ARM_SIGMA * bool(doubt),
    )
    lens = np.tile(LEFT_OF_LENS, (len(cameras), 1))
    if task.rig_is_given:
        lens[:, 0] = [doubt * usual.focal_sigma(sigma) for sigma in stated]
    sigmas = {
        "node.attitude": FREE,
        "node.position": LOOSE_PLACE * len(state["node.position"]) ** 0.5,
        "marker.attitude": 1.0,
        "marker.position": LOOSE_PLACE,
        "marker.size": HELD,
        "size": usual.PRINT_SCALE_SIGMA if task.size_of is None else SIZE_SIGMA,
        "print.aspect": HELD,
        "camera.lens": (*UNKNOWN_LENS, *COEFFICIENT_SIGMAS[task.lens.model]) if task.lens else lens,
        "camera.inset": INSET_SIGMA if task.rig_is_given else HELD,
        "mocap.lever_arm": LEVER_ARM_SIGMA if task.rig_is_given else wheels.PIVOT_SIGMA,
    }
    if has_imu:
        first = np.arange(len(state["stretch.gyro_bias"]))[:, None] == 0
        sigmas |= {
            "node.velocity": FREE,
            "stretch.gyro_bias": np.where(first, GYRO_BIAS_SIGMA, FREE),
            "stretch.force_bias": np.where(first, settings.acceleration_bias_sigma, FREE),
            "stretch.wheel_scale": np.where(first, wheels.SCALE_SIGMA, FREE),
            "imu.gyro_matrix": GYRO_SCALE_SIGMA,
            "imu.force_errors": np.repeat(FORCE_SIGMAS, 3),
            "tilt": settings.map_tilt_sigma if task.rig_is_given else ANY_TILT,
            "camera.rotation": rotations,
            "camera.lever_arm": arms,
            "camera.offset": by_camera(timed, usual.TIME_OFFSET_SIGMA, UNKNOWN_OFFSET),
            "camera.readout": doubt * usual.READOUT_SIGMA,
            "base.pivot": wheels.PIVOT_SIGMA,
            "mocap.offset": doubt * usual.TIME_OFFSET_SIGMA,
        }
        if recording.has_wheels_as_imu:
            sigmas["imu.gyro_matrix"] = TURN_SCALE_SIGMA * (np.arange(9) == 8)
            sigmas["imu.force_errors"] = sigmas["stretch.force_bias"] = HELD
    else:  # The first camera is the body.
        others = np.arange(len(cameras))[:, None] > 0
        sigmas |= {"camera.rotation": others * rotations, "camera.lever_arm": others * arms}
    rotating = ("attitude", "rotation")
    return {
        name: Prior(
            state[name],
            sigma
            * np.ones((len(state[name]), 3 if name.endswith(rotating) else state[name].shape[1])),
        )
        for name, sigma in sigmas.items()
    }
