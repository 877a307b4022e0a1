"""The camera's model: the markers of one image as a measurement.

A marker gives the direction of its centre and, if it has corners, its *shape*: each corner's
residual less the mean of the four. What the corners' noise has in common drops out of the shape,
so the two have a noise each and are independent. With centres alone and a given position, the
residuals are the terms of the paper's e_R.
"""

import numpy as np

from ...geometry import batch, so3
from ...geometry.batch import Array
from ...geometry.resection import linearise
from ..blocks import Block
from ..measurement import Measurement
from ..state import State
from ..tuning import NODE_STEP
from .rig_calibration import CameraCalibration
from .views import MarkerFrame

_CENTRE, _SHAPE = (3, 2.0), (12, 6.0)  # rows, and how many of them are independent


class Sightings:
    """The arrays have a row for each centre, and then four for each marker `with_corners`.

    `errors` (rad), `distances` (m) and `references` have one for each marker.
    """

    def __init__(
        self,
        state: State,
        frame: MarkerFrame,
        time: float,
        calibration: CameraCalibration,
        marker_blocks: list[Block | None],
    ) -> None:
        self._state, self.frame, self._calibration = state, frame, calibration
        self.marker_blocks, views = marker_blocks, frame.views
        self.with_corners = [index for index, view in enumerate(views) if view.corner_rays]
        rows = [(*view.point, *view.ray) for view in views]
        for index in self.with_corners:
            rows += [(*a, *b) for a, b in zip(views[index].corner_points, views[index].corner_rays)]
        table = np.array(rows)
        self._points, self._rays = table[:, :3], table[:, 3:]
        self.moment = moment = state.at(min(time, state.now))
        self._lever_arm = frame.lever_arm
        self._rows: Array = None
        self._delays: Array = None
        self._estimated = state.position in state
        if frame.quat_imu_camera and (frame.readout_time or calibration.readout in state):
            self._rows = calibration.row_coordinates(frame, self._rays, self.with_corners)
        if self._estimated or self._rows is not None:
            rate = state.strapdown.rate_near(moment.time, 0.5 * NODE_STEP)
            self._rate = np.array(so3.rotate(moment.quat_xyzw, rate))
            # Each ray is used at the time of its own row.
            slope = frame.readout_time / calibration.row_span + state.value(calibration.readout)[0]
            rows_ = np.zeros(len(table)) if self._rows is None else self._rows
            self._delays = (slope * rows_ + (time - moment.time))[:, None]
        if self._estimated:
            self._apply_corrections()
        self.measurement = self.linearised(None)

    def linearised(self, error: Array | None) -> Measurement:
        """Return the measurement, with an error of the attitude and the position taken out."""
        moment, count = self.moment, len(self.frame.views)
        quat, position = moment.quat_xyzw, moment.position
        if error is not None:
            quat = so3.multiply(so3.exp((-error[:3]).tolist()), quat)
            position = (position - error[3:]).tolist()
        to_world = np.array(so3.matrix(quat))
        measured, offsets = self._rays.dot(to_world.T), self._points
        if self._delays is not None:
            turning = batch.hat(self._rate)
            measured = measured + self._delays * measured.dot(turning.T)
        if self._estimated:
            arm = to_world.dot(self._lever_arm)
            speed = moment.velocity + turning.dot(arm)
            offsets = offsets - (position + arm)
        elif self._delays is not None:
            offsets = offsets - self._delays * self.frame.velocity
        residuals, jacobians, chords, distances = linearise(offsets, measured)
        references = offsets / distances[:, None]
        if self._estimated:
            # The Jacobians stay at the map's own points (first-estimate Jacobians). Else the filter
            # would seem to learn where the map as a whole is, and would slowly turn it.
            references = batch.unit(offsets + self._corrections - self._delays * speed + 1e-12)
            residuals = (batch.hat(references) @ measured[:, :, None])[:, :, 0]
            chords = np.linalg.norm(measured[:count] - references[:count], axis=1)
        if error is None:
            self.errors = 2.0 * np.arcsin(np.minimum(0.5 * chords[:count], 1.0))
            self.distances, self.references = distances[:count], references[:count]
        turns, shifts = jacobians[:, :, :3], jacobians[:, :, 3:]
        parts = {self._state.attitude: turns}
        if self._estimated:
            parts = self._jacobians(turns, shifts, to_world, arm, speed)
        return self._packed(residuals, parts, shifts)

    def _apply_corrections(self) -> None:
        """Put what has been learnt of the map and of the camera into the points and the rays."""
        state, calibration, frame = self._state, self._calibration, self.frame
        count = len(frame.views)
        self._owners = np.concatenate((np.arange(count), np.repeat(self.with_corners, 4))).astype(
            int
        )
        zeros = (0.0,) * 6
        errors = np.array([(*b.value, *zeros)[:6] if b else zeros for b in self.marker_blocks])
        errors, centres = errors[self._owners], self._points[self._owners]
        self._spokes = spokes = self._points - centres  # from a marker's centre to its corner
        self._corrections = errors[:, :3]
        if self.with_corners:
            self._spoke_hats = batch.hat(spokes)
            self._corrections += state.value(calibration.print_scale)[0] * spokes
            self._corrections -= (self._spoke_hats @ errors[:, 3:, None])[:, :, 0]
        if calibration.focal in state:
            # A longer focal length draws every ray toward the optical axis.
            axis = np.array(so3.rotate(frame.quat_imu_camera, (0.0, 0.0, 1.0)))
            along = self._rays.dot(axis)[:, None]
            rays = self._rays + (calibration.focal.value[0] * along) * axis
            lengths = np.sqrt((rays * rays).sum(axis=1))[:, None]
            self._rays, self._along, self._axis = rays / lengths, along / lengths, axis
        if calibration.rotation in state:
            self._remount = np.array(so3.matrix(calibration.rotation.value))
            self._rays = self._rays.dot(self._remount.T)
            self._lever_arm = so3.add(frame.lever_arm, calibration.lever_arm.value)

    def _jacobians(
        self, turns: Array, shifts: Array, to_world: Array, arm: Array, speed: Array
    ) -> dict[Block, Array]:
        """`turns` and `shifts` are the Jacobians of a turn and of a shift of the camera alone."""
        state, calibration = self._state, self._calibration
        parts = {state.attitude: turns - shifts.dot(batch.hat(arm)), state.position: shifts}
        if self.with_corners:
            parts[calibration.print_scale] = -(shifts @ self._spokes[:, :, None])
        if calibration.rotation in state:
            parts[calibration.rotation] = turns.dot(to_world)
            parts[calibration.lever_arm] = shifts.dot(to_world)
            later = (turns.dot(self._rate) + shifts.dot(speed))[:, :, None]
            parts[calibration.time_offset] = later
        if calibration.focal in state:
            parts[calibration.readout] = later * self._rows[:, None, None]
            axis = to_world.dot(self._remount.dot(self._axis))
            distances = 1.0 / np.sqrt(0.5 * (shifts * shifts).sum(axis=(1, 2)))[:, None]
            parts[calibration.focal] = (shifts.dot(axis) * (distances * self._along))[:, :, None]
        return parts

    def _packed(self, residuals: Array, parts: dict[Block, Array], shifts: Array) -> Measurement:
        """Add the markers' own Jacobians, make the shapes, and lay the rows out flat."""
        count, shapes = len(self.frame.views), len(self.with_corners)
        columns = [residuals[:, :, None], *parts.values()]
        if self._estimated:
            own = np.zeros((len(shifts), 3, count, 6))
            each = np.arange(len(shifts))
            own[each, :, self._owners, :3] = -shifts
            if shapes:
                own[each, :, self._owners, 3:] = shifts @ self._spoke_hats
            columns.append(own.reshape(len(shifts), 3, -1))
        table = np.concatenate(columns, axis=2)
        if shapes:
            corners = table[count:].reshape(shapes, 4, -1)
            corners -= 0.25 * corners.sum(axis=1, keepdims=True)
        table, jacobians, start = table.reshape(3 * len(table), -1), {}, 1
        for block in parts:
            jacobians[block] = table[:, start : (start := start + block.size)]
        for index, marker in enumerate(self.marker_blocks):
            if marker:
                jacobians[marker] = table[:, start + 6 * index :][:, : marker.size]
        rows, freedom = np.array([_CENTRE] * count + [_SHAPE] * shapes).T
        return Measurement(
            self.moment, table[:, 0], jacobians, np.ones(count + shapes), rows.astype(int), freedom
        )
