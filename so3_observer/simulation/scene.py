"""The truth: a camera and an IMU among markers, in a hand or on a wheeled robot."""

from dataclasses import dataclass

import numpy as np

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..geometry.so3 import Floats
from ..parameters.definition import Settings, parameter
from ..storage.marker_map import Marker, format_marker_map
from ..vision.camera import Camera
from .robot import BASES, IMU_IN_BASE, Drive

# The optical frame of a camera that looks along the IMU's x, mounted a little askew.
QUAT_IMU_CAMERA = so3.multiply(so3.exp((0.02, -0.03, 0.04)), (-0.5, 0.5, -0.5, 0.5))
DISTORTION = (-0.18, 0.06, 0.001, -0.0005, 0.0)
QUAT_IMU_REAR = so3.multiply(so3.exp((0.0, 0.0, np.pi)), QUAT_IMU_CAMERA)
# A marker that faces the origin from +x: its x is the world's -y, and its y is up.
QUAT_FACING = (0.5, -0.5, -0.5, 0.5)
WALL_DISTANCE = 2.2  # m
TURN_RATE = 0.4  # rad/s, in the room
_STEP = 1e-3  # s, for differentiating the path


@dataclass(frozen=True)
class SceneSettings(Settings):
    seed: int = parameter(0, "Chooses the motion and the noise.", limits=(0, 2**31 - 1))
    duration: float = parameter(20.0, "Length of the run; 0 has no end.", "s", limits=(0.0, 1e6))
    markers: int = parameter(2, "Number of markers, with ids from 1.", limits=(0, 249))
    marker_size: float = parameter(0.25, "Side of a marker.", "m", limits=(0.01, 1.0))
    marker_motion: float = parameter(0.0, "How far the markers sway.", "m", limits=(0.0, 1.0))
    motion: float = parameter(1.0, "Scale of the motion; 0 is rest.", limits=(0.0, 10.0))
    gyro_bias: tuple[float, ...] = parameter(
        (0.1, 0.3, -0.2), "The gyro's true bias.", "rad/s", lengths=(3,), limits=(-10.0, 10.0)
    )
    noise: float = parameter(1.0, "Scale of every sensor's noise.", limits=(0.0, 100.0))
    imu_rate: float = parameter(200.0, "Rate of the IMU.", "Hz", limits=(10.0, 4000.0))
    mocap_rate: float = parameter(100.0, "Rate of the mocap.", "Hz", limits=(0.5, 1000.0))
    camera_rate: float = parameter(30.0, "Rate of the camera.", "Hz", limits=(0.1, 240.0))
    image_size: tuple[float, ...] = parameter(
        (640.0, 480.0), "Width and height of the images.", "px", lengths=(2,), limits=(64.0, 4096.0)
    )
    render: bool = parameter(True, "Render images; off gives lines of sight with 0.1 deg noise.")
    gamma: float = parameter(
        1.0, "Of the rendered images' tone curve; a webcam's is 2.2.", limits=(0.3, 4.0)
    )
    blur: float = parameter(
        0.5, "Sigma of the lens's Gaussian blur on the markers.", "px", limits=(0.1, 4.0)
    )
    jpeg_quality: int = parameter(
        0, "Pass rendered images through JPEG at this quality; 0 does not.", limits=(0, 100)
    )
    mocap: bool = parameter(True, "Publish the positions of the rig and the markers on /tf.")
    room: bool = parameter(False, "Put the markers on four walls, and walk and turn among them.")
    lever_arm: tuple[float, ...] = parameter(
        (0.0, 0.0, 0.0), "From the IMU to the camera.", "m", lengths=(3,), limits=(-1.0, 1.0)
    )
    mounting: bool = parameter(True, "Publish the camera's mounting on /tf_static.")
    rear_camera: bool = parameter(False, "Add lines of sight from a camera that looks backward.")
    magnetometer: bool = parameter(False, "Publish a magnetic field.")
    robot: str = parameter(
        "none",
        "Put the rig on this wheeled base, which drives round a block of corridors with odometry.",
        choices=("none", *BASES),
    )
    pause: float = parameter(
        3.0, "How long the robot stands before each 30 s of driving.", "s", limits=(0.0, 1e6)
    )
    ramp: float = parameter(0.0, "How far the corridor climbs.", "m", limits=(0.0, 3.0))
    block: float = parameter(1.0, "Scale of the block; at 1, a lap is 30 m.", limits=(0.5, 20.0))
    mounting_error: float = parameter(
        0.0, "How far TF's mounting is from the true one.", "rad", limits=(0.0, 3.2)
    )
    camera_delay: float = parameter(
        0.0, "How late the camera's stamps are.", "s", limits=(-0.5, 0.5)
    )
    readout_time: float = parameter(
        0.0, "Of a rolling shutter; rendered images have none.", "s", limits=(0.0, 0.1)
    )

    @property
    def has_mocap(self) -> bool:
        return self.mocap and self.robot == "none"


class Scene:
    """Every method takes times in seconds as an array."""

    def __init__(self, settings: SceneSettings) -> None:
        self.settings = settings
        random = np.random.default_rng(settings.seed)
        # Three sines on each of six axes: x, y, z in metres, then roll, pitch, yaw in radians.
        self._frequencies = random.uniform(0.8, 1.2, (3, 6)) * np.array([[0.6], [1.5], [3.5]])
        self._phases = random.uniform(0.0, 2.0 * np.pi, (3, 6))
        reach = settings.motion * np.array([0.25, 0.25, 0.15, 0.35, 0.09, 0.11])
        self._amplitudes = np.array([[0.7], [0.5], [0.15]]) * reach
        self._amplitudes *= (2.5, 2.5, 1.5, 1.0, 2.0, 2.0) if settings.room else 1.0
        index = np.arange(settings.markers)
        self.centres, facing = _on_walls(index) if settings.room else _in_rows(index)
        self.drive = None
        if settings.robot != "none":
            self.drive = Drive(
                settings.robot,
                settings.motion,
                settings.pause,
                settings.ramp,
                random,
                settings.block,
            )
            self.centres, facing = self.drive.markers(settings.markers)
        self.marker_ids = [int(id_) for id_ in index + 1]
        self.marker_quats = batch.multiply(batch.exp(np.outer(facing, (0, 0, 1.0))), QUAT_FACING)
        width, rows_px = (round(value) for value in settings.image_size)
        focal = 0.68 * width
        K = (focal, 0.0, width / 2 + 3.2, 0.0, focal, rows_px / 2 - 2.4, 0.0, 0.0, 1.0)
        self.camera = Camera((width, rows_px), K, DISTORTION)

    def position(self, times: Array) -> Array:
        """Return the position of the IMU."""
        if self.drive:
            positions, quats = self.drive.pose(times)
            return positions + batch.rotate(quats, IMU_IN_BASE)
        return self._sway(times)[..., :3] + (0.0, 0.0, 1.2)

    def attitude(self, times: Array) -> Array:
        """Return the quaternions from the IMU's frame to the world."""
        if self.drive:
            return self.drive.pose(times)[1]
        swaying = batch.exp(self._sway(times)[..., 3:])
        if not self.settings.room:
            return swaying
        turn = TURN_RATE * min(self.settings.motion, 1.0) * np.asarray(times)[..., None]
        return batch.multiply(batch.exp(turn * (0.0, 0.0, 1.0)), swaying)

    def rate(self, times: Array) -> Array:
        before, after = self.attitude(times - _STEP), self.attitude(times + _STEP)
        return batch.log(batch.multiply(batch.inverse(before), after)) / (2.0 * _STEP)

    def specific_force(self, times: Array) -> Array:
        bend = (
            self.position(times + _STEP) - 2.0 * self.position(times) + self.position(times - _STEP)
        )
        force_world = bend / _STEP**2 + (0.0, 0.0, so3.GRAVITY)
        return batch.rotate(batch.inverse(self.attitude(times)), force_world)

    def marker_positions(self, times: Array) -> Array:
        """Return (times, markers, 3)."""
        phase = 0.9 * np.asarray(times)[..., None] + np.arange(len(self.centres))
        sway = np.stack([0.0 * phase, np.sin(phase), 0.5 * np.cos(1.3 * phase)], axis=-1)
        return self.centres + self.settings.marker_motion * sway

    def in_camera(
        self, time: float, quat_imu_camera: Floats = QUAT_IMU_CAMERA
    ) -> tuple[Array, Array]:
        """Return each marker's centre and orientation in the optical frame at one time."""
        attitude = self.attitude(time)
        quat_camera_world = batch.inverse(batch.multiply(attitude, quat_imu_camera))
        camera = self.position(time) + batch.rotate(attitude, self.settings.lever_arm)
        offsets = self.marker_positions(time) - camera
        return batch.rotate(quat_camera_world, offsets), batch.multiply(
            quat_camera_world, self.marker_quats
        )

    def marker_map(self) -> dict[int, Marker]:
        poses = zip(self.marker_ids, self.centres.tolist(), self.marker_quats.tolist())
        return {id_: Marker(centre, quat, self.settings.marker_size) for id_, centre, quat in poses}

    def map_text(self) -> str:
        return format_marker_map(self.marker_map(), "The simulated markers, in metres.")

    def _sway(self, times: Array) -> Array:
        angles = np.asarray(times)[..., None, None] * self._frequencies + self._phases
        return np.sum(self._amplitudes * np.sin(angles), axis=-2)


def _in_rows(index: Array) -> tuple[Array, Array]:
    """Return centres and headings: two markers stand side by side, and more fill rows of six."""
    columns, rows = min(len(index), 6), (len(index) + 5) // 6
    bearing = (index % 6 - (columns - 1) / 2) * (0.5 if columns <= 2 else 0.3)
    height = 1.2 + 0.55 * (index // 6 - (rows - 1) / 2) + 0.08 * (-1.0) ** index
    ring = WALL_DISTANCE * np.column_stack([np.cos(bearing), np.sin(bearing)])
    return np.column_stack([ring, height]), bearing + 0.3 * (-1.0) ** index


def _on_walls(index: Array) -> tuple[Array, Array]:
    """Return centres and headings of markers that zigzag along the four walls of a square."""
    each = max((len(index) + 3) // 4, 1)
    wall = index // each * 0.5 * np.pi
    along = ((index % each + 0.5) / each - 0.5) * 2.0 * WALL_DISTANCE
    place = (WALL_DISTANCE + 1j * along) * np.exp(1j * wall)
    return np.column_stack([place.real, place.imag, 1.2 + 0.3 * (-1.0) ** index]), wall
