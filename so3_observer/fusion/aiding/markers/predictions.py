"""The markers of one image as a measurement, with the position given or estimated.

Each view is a group of rows for its centre and, if the image has corners, one for its *shape*:
the corners' residuals less their mean. The two have a noise each, and are independent.
"""

import numpy as np

from ....geometry import batch, so3
from ....geometry.batch import Array
from ....models.camera import Reprojection, Rig
from ....models.directions import compare_directions
from ....models.lens import Rays
from ...filter.measurement import Measurement
from ...filter.update import LINEAR, Gain
from ...motion.paper_gain import PaperGain
from ...motion.state import State
from ...motion.strapdown import significant
from .calibration import CameraCalibration
from .landmarks import Landmarks
from .views import MarkerFrame, as_arrays

RATE_SPAN = 0.01  # s on each side of an image, over which the rate is averaged


class Prediction:
    """Each array has an entry a view: `errors` in rad, `distances` in m, and the variance that the
    `unmodelled` error of its position has, in m^2. `usable` views may correct the state, and
    `free` ones are of markers that may have moved.
    """

    measurement: Measurement
    errors: Array
    distances: Array
    unmodelled: list[float]
    usable: list[bool]
    free: list[bool]

    def __init__(self, state: State, frame: MarkerFrame, time: float) -> None:
        self.state, self.frame, self.moment = state, frame, state.at(min(time, state.now))
        self._points, self._rays = as_arrays(frame.views)
        self.groups = 1 + (self._rays.shape[1] > 1)  # of each view
        self._R_world_imu = np.array(so3.matrix(self.moment.quat_xyzw))
        self._late = time - self.moment.time

    def steepness(self) -> list[float]:
        """Return the sine of each centre's elevation."""
        return self._rays[:, 0].dot(self._R_world_imu[2]).tolist()

    def _rate(self) -> tuple[Array, float]:
        """Return the rate during the image in the world frame, and its variance."""
        strapdown, time = self.state.strapdown, self.moment.time
        span = max(time - RATE_SPAN, strapdown.times[0]), min(time + RATE_SPAN, strapdown.times[-1])
        if not span[0] < span[1]:
            return np.zeros(3), 0.0
        return self._R_world_imu.dot(strapdown.rate_between(*span)), strapdown.rate_variance(*span)

    def _measurement(self, residuals: Array, jacobians: dict, rows: tuple[int, int]) -> Measurement:
        count, groups = len(self._rays), self.groups
        return Measurement(
            self.moment,
            residuals.ravel(),
            {block: part.reshape(residuals.size, -1) for block, part in jacobians.items()},
            np.ones(count * groups),
            np.array(rows[:groups] * count),
            np.array((2.0, 6.0)[:groups] * count),
        )


class LinesOfSight(Prediction):
    """The paper's measurement: the residuals are the terms of e_R (15), in the world frame."""

    def __init__(
        self, state: State, frame: MarkerFrame, time: float, calibration: CameraCalibration
    ) -> None:
        super().__init__(state, frame, time)
        offsets, measured = self._points, self._rays.dot(self._R_world_imu.T)
        if frame.quat_imu_camera and frame.readout_time:  # Each ray is seen at its own row's time.
            rows = calibration.rows(frame, self._rays)
            delays = (frame.readout_time / calibration.row_span * rows + self._late)[..., None]
            measured = measured + delays * measured.dot(batch.hat(self._rate()[0]).T)
            offsets = offsets - delays * frame.velocity
        model = compare_directions(offsets.reshape(-1, 3), measured.reshape(-1, 3))
        count, each = offsets.shape[:2]
        table = np.concatenate(
            (
                model.residuals,
                model.jacobians[:, :, :3].reshape(-1, 9),
                model.references,
                measured.reshape(-1, 3).dot(self._R_world_imu),
            ),
            axis=1,
        ).reshape(count, each, -1)
        if each > 1:  # A shape's directions lead from the corners' mean to each corner.
            table[:, 1:] -= 0.25 * table[:, 1:].sum(axis=1, keepdims=True)
        self._directions = table[..., 12:].reshape(-1, 6)
        self.errors = 2.0 * np.arcsin(np.minimum(0.5 * model.chords[::each], 1.0))
        self.distances = model.distances[::each]
        self.unmodelled, self.usable = [frame.position_variance] * count, [True] * count
        self.free = [False] * count
        jacobians = {state.attitude: table[..., 3:12]}
        self.measurement = self._measurement(table[..., :3], jacobians, (3, 12))

    def paper_gain(self, scale: float, interval: float) -> Gain:
        references, measured = self._directions[:, :3], self._directions[:, 3:]
        return PaperGain(self.state, self.moment, references, measured, scale, interval)


class Corners(Prediction):
    """The reprojection errors, with the camera's calibration and the map's errors as states."""

    def __init__(
        self,
        state: State,
        frame: MarkerFrame,
        time: float,
        calibration: CameraCalibration,
        landmarks: Landmarks,
    ) -> None:
        super().__init__(state, frame, time)
        self._calibration, self._blocks = calibration, landmarks.blocks(frame)
        # A marker with no block only votes, since the update would take its position as exact.
        self.usable = [block is not None for block in self._blocks]
        self.unmodelled = [
            0.0 if block else landmarks.variance(view, frame)
            for view, block in zip(frame.views, self._blocks)
        ]
        corners, zeros = slice(self.groups - 1, None), (0.0,) * 6
        errors = np.array([(*b.value, *zeros)[:6] if b else zeros for b in self._blocks])
        if landmarks.applied:
            applied = [landmarks.applied.get(view.id, zeros) for view in frame.views]
            errors -= np.c_[self.usable] * applied
        self._spokes = self._points[:, corners] - self._points[:, :1]
        self._centres = self._points[:, 0]
        centres, spokes = self._centres + errors[:, :3], self._spokes
        self.free = [landmarks.is_free(view.id) for view in frame.views]
        if any(self.free):  # The map's pose is too far off to linearise at.
            spokes = spokes @ batch.matrix(batch.exp(-errors[:, 3:]))
            self._centres = np.where(np.c_[self.free], centres, self._centres)
            self._spokes = np.where(np.c_[self.free][..., None], spokes, self._spokes)
        else:
            spokes = spokes - spokes @ batch.hat(errors[:, 3:])
        self._corrected = (centres, (1.0 + calibration.print_scale.value[0]) * spokes)
        axes = calibration.optical_axes(frame)
        self._optics = Rays(self._rays[:, corners].dot(axes))
        self._rows = calibration.rows(frame, self._rays)[:, corners]
        (rate, variance), is_travelling = self._rate(), state.is_travelling
        if is_travelling:
            self._motion = np.array((self.moment.velocity, rate))
        else:
            self._motion = np.array((so3.ZERO, significant(rate, variance)))
        state.station.follow(self.moment.position, self.moment.quat_xyzw, is_travelling)
        self._rig = Rig(
            self._R_world_imu,
            np.array(self.moment.position),
            np.array(self.moment.velocity),
            rate,
            np.dot(so3.matrix(calibration.rotation.value), axes),
            np.add(frame.lever_arm, calibration.lever_arm.value),
            np.array([calibration.focal.value]),
        )
        self.measurement, model = self._linearised(self._rig)
        self.errors = 2.0 * np.arctan(0.5 * np.hypot(*model.residuals[:, :2].T))
        self.distances = model.distances
        if self.errors.max() > LINEAR / 4:
            self.measurement.linearise = self._again
            nearest = int(self.distances.argmin())
            self.measurement.distance = float(self.distances[nearest])
            if frame.views[nearest].id in landmarks.applied:  # A correction moves it with the rig.
                self.measurement.origin = self._blocks[nearest]

    def _again(self, error: Array) -> Measurement:
        rig = self._rig
        R_world_imu = batch.matrix(batch.exp(-error[:3])).dot(rig.R_world_imu)
        moved = rig._replace(R_world_imu=R_world_imu, position=rig.position - error[3:])
        return self._linearised(moved)[0]

    def _linearised(self, rig: Rig) -> tuple[Measurement, Reprojection]:
        state, calibration = self.state, self._calibration
        readout = self.frame.readout_time / calibration.row_span + calibration.readout.value[0]
        delays = readout * self._rows + self._late
        corrected = Reprojection(self._optics, rig, *self._corrected, delays)
        # First-estimate Jacobians: else the whole map's pose and size would seem to show.
        model = Reprojection(self._optics, rig, self._centres, self._spokes, 0.0)
        by_marker = model.by_marker_position
        jacobians = {
            state.attitude: model.by_attitude,
            state.position: -by_marker,
            calibration.print_scale: model.by_shift(self._spokes - state.station.shift),
        }
        if calibration.rotation in state:
            by_offset, by_readout = model.by_time(self._rows, *self._motion)
            by_turn = model.by_camera_turn + by_marker @ batch.hat(state.station.shift)
            jacobians |= {
                calibration.rotation: by_turn @ state.station.turn.dot(rig.R_world_imu),
                calibration.lever_arm: model.by_lever_arm,
                calibration.time_offset: by_offset,
                calibration.readout: by_readout,
                calibration.focal: model.by_lens,
            }
        own = np.concatenate((by_marker, model.by_marker_attitude), axis=2)
        for index, block in enumerate(self._blocks):
            if block:
                jacobians.setdefault(block, np.zeros((*model.residuals.shape, block.size)))
                jacobians[block][index] = own[index, :, : block.size]
        return self._measurement(corrected.residuals, jacobians, (2, 6)), corrected
