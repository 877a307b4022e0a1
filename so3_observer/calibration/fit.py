"""The one least-squares problem over the path, the markers and the rig."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..fusion.aiding.markers.landmarks import MARKER_ANGLE_SIGMA
from ..fusion.tuning import SHORT_MEMORY
from ..geometry import batch, so3
from ..geometry.batch import Array
from ..models import wheels
from . import chaining, doubts, layout, unknowns
from .least_squares import FREE, HELD, Prior, Problem, State, Term
from .marker_terms import Corners, MappedMarkers
from .motion_terms import (
    ExternalPositions,
    GyroAxes,
    ImuIncrements,
    ModestSpeed,
    RandomWalk,
    Standstill,
)
from .optics import Correction, Intrinsics
from .recording import Recording
from .rough_poses import quats_of
from .single_poses import inverted, matrices
from .start import Start
from .unknowns import Task, stated_sigmas
from .views import Views
from .wheels_as_imu import WheelIncrements

ITERATIONS = 30


class Fit:
    """`state` is the result, with a row of the markers' unknowns for each of `ids`.

    `findings` are the given values that the data refutes. They were set free, so that their error
    is in nothing else.
    """

    def __init__(
        self, recording: Recording, task: Task, views: Views, tick: Callable[[], object]
    ) -> None:
        self.recording, self.task, self._tick = recording, task, tick
        self._start = start = Start(recording, task, views, tick)
        (self.path, views, nodes), self.ids, state = start.layout, start.ids, start.state
        self.wheels, self.has_imu = start.wheels, self.path.imu is not None
        self.sizes = np.array([start.size_of(id_) for id_ in self.ids.tolist()])  # as given
        optics = Intrinsics(task.lens, views.rays) if task.lens else Correction(views.rays)
        if isinstance(optics, Intrinsics):
            state["camera.lens"] = optics.first
        markers = np.searchsorted(self.ids, views.ids)
        self.corners = Corners(self.path, nodes, views, markers, self.sizes, optics)
        if self.has_imu:
            self.corners.allow_for_gyro(recording.settings.gyro_noise, state["camera.offset"])
        self.positions: ExternalPositions | None = None
        if start.track is not None:
            fixes = layout.fixes(self.path, start.track, state["mocap.offset"][0, 0])
            self.positions = ExternalPositions(self.path, *fixes) if len(fixes[0]) else None
        self.priors = unknowns.priors(recording, task, state, start.guesses, self.has_imu)
        self.terms = [self.corners, *self._motion_terms(), *self._anchor(state)]
        self.findings = doubts.Findings()
        if not np.array_equal(start.guesses[0].gyro_matrix, np.eye(3)):
            self.priors["imu.gyro_matrix"].sigma[:] = doubts.gyro_sigmas(self.path)
        for term in (self.corners, self.positions):
            if term:
                term.widen(state)
        self.state = self._solve(state, self.priors)
        if task.size_of and self._unflip():
            self.state = self._solve(self.state, self.priors)
        if not task.rig_is_given:
            self._doubt()

    @cached_property
    def errors(self) -> State:
        """Random draws of each unknown's error."""
        return Problem(self.priors, self.terms).errors(self.state)

    def add(self, term: Term) -> None:
        """Solve again with one more term."""
        self.terms.append(term)
        self.state = self._solve(self.state, self.priors)
        vars(self).pop("errors", None)

    def trial(self, priors: dict[str, Prior]) -> tuple[State, State]:
        """Return the state and its errors under other priors, and leave this fit as it is."""
        levels = [term.levels for term in self.terms]
        state = self._solve(self.state, priors)
        errors = Problem(priors, self.terms).errors(state)
        for term, own in zip(self.terms, levels):
            term.levels = own
        return state, errors

    def up(self) -> so3.Floats:
        return batch.unit(-self.path.gravity(self.state)[0]).tolist()

    def marker_poses(self) -> Array:
        return matrices(self.state["marker.attitude"], self.state["marker.position"])

    def camera_poses(self) -> Array:
        """Return T_world_camera of each view."""
        state, views = self.state, self.corners.views
        at = self.path.at(
            state, self.corners.nodes, views.times + state["camera.offset"][views.cameras, 0]
        )
        mounts = matrices(state["camera.rotation"], state["camera.lever_arm"])
        return matrices(at.quats, at.positions) @ mounts[views.cameras]

    def _solve(self, state: State, priors: dict[str, Prior]) -> State:
        return Problem(priors, self.terms).solve(state, ITERATIONS, self._tick)

    def _motion_terms(self) -> list[Term]:
        path, settings = self.path, self.recording.settings
        terms: list[Term] = [self.positions] if self.positions else []
        if not self.has_imu:
            return terms
        terms += [
            (WheelIncrements if self.recording.has_wheels_as_imu else ImuIncrements)(
                path, settings
            ),
            GyroAxes(self._start.guesses[0].gyro_matrix),
            RandomWalk(path, "stretch.gyro_bias", 3, settings.bias_noise),
            RandomWalk(path, "stretch.force_bias", 3, settings.acceleration_bias_noise),
            RandomWalk(path, "stretch.wheel_scale", 1, wheels.SCALE_WALK),
        ]
        if self.wheels:
            terms.append(self.wheels)
            if not self.recording.has_wheels_as_imu:
                terms.append(Standstill(path, self.wheels.standing))
        held = np.sort(
            np.concatenate([t.times for t in (self.corners, self.positions, self.wheels) if t])
        )
        before, after = (
            np.searchsorted(held, path.times + dt) for dt in (-SHORT_MEMORY, SHORT_MEMORY)
        )
        return [*terms, ModestSpeed(path, np.flatnonzero(before == after))]

    def _anchor(self, state: State) -> list[Term]:
        """Fix the frame: by a map with its errors, by kept markers, or by the one seen most."""
        task, priors = self.task, self.priors
        positions, attitudes = priors["marker.position"].sigma, priors["marker.attitude"].sigma
        if task.size_of:
            kept = np.isin(self.ids, list(task.known))
            if kept.sum() > 1:  # They must yield to each other, or the markers' sizes would.
                stated = np.array([stated_sigmas(task.known[id_]) for id_ in self.ids[kept]])
                positions[kept], attitudes[kept] = stated[:, :1], stated[:, 1:]
            else:
                positions[kept] = attitudes[kept] = HELD
            if not (kept.any() or self.positions):
                best = np.bincount(self.corners.markers).argmax()
                positions[best], attitudes[best, 2 * self.has_imu :] = HELD, HELD
                if self.has_imu:
                    priors["tilt"].sigma[:] = HELD
            return []
        markers, rows = self.recording.pipeline.positions.markers, np.arange(len(self.ids))
        stated = np.isin(self.ids, list(markers.sigmas))
        defaults = (markers.default_sigma, MARKER_ANGLE_SIGMA)
        sigmas = np.array([markers.sigmas.get(id_, defaults) for id_ in self.ids.tolist()])
        posed = np.bincount(self.corners.markers, self.corners.views.has_corners) > 0
        attitudes[:] = np.where(posed, FREE, HELD)[:, None]
        return [
            MappedMarkers(name, rows[own], state[name][own], sigmas[own, column], is_stated)
            for column, (name, has) in enumerate(
                (("marker.position", True), ("marker.attitude", posed))
            )
            for is_stated in (True, False)
            if (own := has & (stated == is_stated)).any()
        ]

    def _unflip(self) -> bool:
        """Give each pose that fits badly another start: a flat marker has two. Return if any."""
        corners, state = self.corners, self.state
        rows = np.flatnonzero(layout.key_pictures(corners.views) | (not self.has_imu))
        views, squares = corners.views.where(rows), self._start.squares(corners.views.where(rows))
        cameras, markers, owners = (
            self.camera_poses()[rows],
            self.marker_poses(),
            corners.markers[rows],
        )
        is_free = self.priors["marker.position"].sigma[:, 0] > HELD
        is_free &= ~np.isin(self.ids, list(self.task.known))
        better = chaining.better_poses(squares, owners, markers[owners], cameras, of_cameras=False)
        moved = {"marker": {row: pose for row, pose in better.items() if is_free[row]}}
        if not self.has_imu:
            for row, pose in moved["marker"].items():
                markers[row] = pose
            mounts = inverted(matrices(state["camera.rotation"], state["camera.lever_arm"]))
            better = chaining.better_poses(squares, views.pictures, cameras, markers[owners], True)
            firsts = np.searchsorted(views.pictures, list(better))
            moved["node"] = {
                corners.nodes[first]: pose @ mounts[views.cameras[first]]
                for first, pose in zip(firsts, better.values())
            }
        for owner, poses in moved.items():
            quats, positions = (
                state[f"{owner}.{name}"].copy() for name in ("attitude", "position")
            )
            for row, pose in poses.items():
                quats[row], positions[row] = quats_of(pose[:3, :3]), pose[:3, 3]
            self.state = self.state | {f"{owner}.attitude": quats, f"{owner}.position": positions}
        return any(moved.values())

    def _doubt(self) -> None:
        """Fit again with the sizes, the lens and the gyro free, and keep free what is refuted."""
        levels = [term.levels for term in self.terms]
        has_accelerometer = self.has_imu and not self.recording.has_wheels_as_imu
        has_scale = has_accelerometer or bool(self.positions) or len(self.task.known) > 1
        opened = doubts.opened(self.priors, self.path, has_scale, doubts_lens=not self.task.lens)
        state = self._solve(self.state, opened)
        errors = Problem(opened, self.terms).errors(state)
        self.findings = doubts.refuted(state, errors, opened, self.corners)
        if self.findings.any():
            self.priors = self.findings.priors(self.priors, opened)
            self.state = self._solve(doubts.restored(state, self.priors), self.priors)
        else:
            for term, own in zip(self.terms, levels):
                term.levels = own
