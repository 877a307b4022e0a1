"""A fit's start: its nodes, its views and the first value of every unknown."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..geometry import batch, so3
from ..geometry.batch import Array
from . import chaining, layout, rough_poses
from .first_path import FirstPath
from .least_squares import State
from .motion_terms import Wheels
from .recording import Recording
from .rough_poses import MAP, RoughPoses, quats_of
from .single_poses import Squares, inverted, matrices, pose_matrix
from .turning import LEAST_PAIRS, Turning, from_turning, position_offset
from .unknowns import Task, first_state
from .views import Views, with_motion

LEAST_POSITIONS = 10
LEAST_SPREAD = 0.03  # m of the path across its longest direction, for it to fix a rotation


class Start:
    """`ids` are those of the markers' rows.

    The frame is that of the known markers, or of the external positions, or else a level one.
    """

    def __init__(
        self, recording: Recording, task: Task, views: Views, tick: Callable[[], object]
    ) -> None:
        track = recording.track()
        self.track = track if task.use_positions and len(track) >= LEAST_POSITIONS else None
        if self.track is not None and len(recording.imu) > 1 and not task.rig_is_given:
            offset = position_offset(recording.imu, track, recording.mocap_offsets)
            recording = replace(recording, mocap_offset=offset)
        self._recording, self._task, self._tick = recording, task, tick
        self.wheels: Wheels | None = None
        guesses = None
        if len(recording.imu) > LEAST_PAIRS:
            poses = self._rough_poses(views)
            guesses = self._guesses(poses)
        if guesses:
            self._with_imu(views, poses, guesses)
        elif task.size_of:
            self._without_imu(views)
        else:
            raise InputError(
                "too few pictures give the camera's pose while the rig turns. That takes four "
                "mapped points, which one marker has if the map gives its size and orientation, or "
                "external positions. `so3-observer check` says what is missing"
            )
        self.state["marker.size"] = np.zeros((len(self.ids), 1))
        if self.track is not None and not task.known:
            self._move_to_positions(self.track)

    def size_of(self, id_: int) -> float:
        marker, size_of = self._task.known.get(id_), self._task.size_of
        return (marker and marker.size) or (size_of(id_) if size_of else 0.0)

    def squares(self, views: Views) -> Squares:
        sizes = np.array([self.size_of(id_) for id_ in views.ids.tolist()])
        return Squares.of(views.pictures, views.ids, sizes, views.rays)

    def _moving(self, views: Views, offsets: Array) -> Views:
        recording = self._recording
        tracks = {i: rows for i, rows in recording.markers.items() if len(rows) > 1}
        return with_motion(
            views, {} if self._task.size_of else tracks, offsets - recording.mocap_offset
        )

    def _rough_poses(self, views: Views) -> RoughPoses:
        recording, known = self._recording, self._task.known
        if self._task.rig_is_given:
            return rough_poses.of_estimates(recording)
        offsets = np.array([camera.offset for camera in recording.cameras])
        views = self._moving(layout.few_enough(views.where(layout.key_pictures(views))), offsets)
        if self.track is not None and not self._task.size_of:
            times = views.times + offsets[views.cameras] - recording.mocap_offset
            places = np.zeros((len(times), 3))
            for number, camera in enumerate(recording.cameras):
                rows, own = (
                    camera.positions if len(camera.positions) else self.track,
                    views.cameras == number,
                )
                places[own] = batch.interpolate_vectors(rows[:, 0], rows[:, 1:4], times[own])
            points = np.array([known[id_].position for id_ in views.ids.tolist()]) + views.shifts
            poses = rough_poses.of_positions(views, points, places, None)
            if len(poses.times) < 0.2 * len(np.unique(views.pictures)):
                downs = rough_poses.downs_in_camera(recording, views, points - places)
                poses = rough_poses.of_positions(views, points, places, downs)
            return poses
        mapped = np.isin(views.ids, list(known))
        crowds = np.bincount(views.pictures, mapped)[views.pictures]
        single = views.where(views.has_corners & ~(mapped & (crowds > 1)))
        return rough_poses.joined(
            [
                rough_poses.of_map(views.where(mapped), known),
                rough_poses.of_squares(single, self.squares(single), known),
            ]
        )

    def _guesses(self, poses: RoughPoses) -> list[Turning] | None:
        recording, guesses = self._recording, []
        for number, camera in enumerate(recording.cameras):
            guess: Turning | None
            if self._task.rig_is_given and camera.mounting:
                guess = Turning(
                    camera.mounting[1], camera.offset, np.eye(3), np.array(recording.bias), True
                )
            else:
                guess = from_turning(recording.imu, camera, poses.where(poses.cameras == number))
            if not guess:
                return None
            guesses.append(guess)
        times = poses.times + np.array([guess.offset for guess in guesses])[poses.cameras]
        within = (times > recording.imu[0, 0]) & (times < recording.imu[-1, 0])
        return guesses if within.sum() > 0.5 * len(times) else None

    def _with_imu(self, views: Views, poses: RoughPoses, guesses: list[Turning]) -> None:
        recording, known = self._recording, self._task.known
        offsets = np.array([guess.offset for guess in guesses])
        times = poses.times + offsets[poses.cameras]
        poses = poses.where((times >= recording.imu[0, 0]) & (times <= recording.imu[-1, 0]))
        views = views.where(np.isin(views.ids, [*known, *poses.landmarks]))
        self.guesses, self.layout = (
            guesses,
            layout.with_imu(recording.imu, self._moving(views, offsets), offsets),
        )
        path = self.layout.path
        if recording.odometry and (wheels := Wheels(path, recording.odometry)).nodes.size:
            self.wheels = wheels
        first = FirstPath(path, poses, self.wheels, recording.settings, self._tick)
        state = first.find(first_state(recording, path, guesses, True), guesses[0].free_axis)
        found = matrices(state.pop("landmark.attitude"), state.pop("landmark.position"))
        placed = dict(zip(first.landmarks.tolist(), found))
        self.state, self.ids = state, np.unique(self.layout.views.ids)
        if known and MAP not in placed:
            raise InputError("no kept marker of the extended map was seen with its corners")
        T_level_map = placed.get(MAP, np.eye(4))
        placed |= {id_: T_level_map @ pose_matrix(marker) for id_, marker in known.items()}
        self._place_markers(placed)
        self._move(inverted(T_level_map))
        if self._task.rig_is_given:
            path.quat_world_level = so3.IDENTITY

    def _without_imu(self, views: Views) -> None:
        recording, cameras = self._recording, self._recording.cameras
        views = layout.few_enough(views)
        squares = self.squares(views)
        held = {i: pose_matrix(item) for i, item in self._task.known.items() if i in views.ids}
        if self._task.known and not held:
            raise InputError("no kept marker of the extended map was seen with its corners")
        placed = chaining.place(squares, held)
        joined = np.isin(views.ids, list(placed))
        views, squares = views.where(joined), squares.where(joined)
        rigid = len(cameras) > 1 and all(camera.mounting for camera in cameras)
        self.guesses = [
            Turning(
                item.mounting[1] if rigid and item.mounting else so3.IDENTITY,
                item.offset,
                np.eye(3),
                np.zeros(3),
                True,
            )
            for item in cameras
        ]
        self.layout = layout.without_imu(views, np.array([item.offset for item in cameras]), rigid)
        self.state = state = first_state(recording, self.layout.path, self.guesses, rigid)
        self.ids = np.unique(views.ids)
        self._place_markers(placed)
        others = np.array([placed[id_] for id_ in views.ids.tolist()])
        pictures = chaining.best_poses(squares, views.pictures, others, of_cameras=True)
        firsts = np.unique(views.pictures, return_index=True)[1]
        mounts = matrices(state["camera.rotation"], state["camera.lever_arm"])
        bodies = pictures @ inverted(mounts)[views.cameras[firsts]]
        state["node.attitude"][self.layout.nodes[firsts]] = quats_of(bodies[:, :3, :3])
        state["node.position"][self.layout.nodes[firsts]] = bodies[:, :3, 3]

    def _place_markers(self, placed: dict[int, Array]) -> None:
        poses = np.reshape([placed[id_] for id_ in self.ids.tolist()], (-1, 4, 4))
        self.state["marker.attitude"] = quats_of(poses[:, :3, :3])
        self.state["marker.position"] = poses[:, :3, 3]

    def _move_to_positions(self, track: Array) -> None:
        """Move everything into the external positions' world, or do without those."""
        path = self.layout.path
        nodes, rows = layout.fixes(path, track, self._recording.mocap_offset)
        ours, theirs, level = self.state["node.position"][nodes], rows[:, 1:4], path.imu is not None
        centred = (
            theirs - theirs.mean(axis=0) if len(nodes) >= LEAST_POSITIONS else np.zeros((3, 3))
        )
        spreads = np.linalg.svd(centred, compute_uv=False) / len(centred) ** 0.5
        if spreads[0 if level else 1] < LEAST_SPREAD:
            self.track = None
            return
        profile, pose = centred.T @ (ours - ours.mean(axis=0)) / len(ours), np.eye(4)
        # Gravity settles the turn about a straight path, and counts for little otherwise.
        profile[2, 2] += 0.1 * LEAST_SPREAD**2 * level
        pose[:3, :3] = batch.nearest_rotation(profile)
        pose[:3, 3] = np.median(theirs - ours @ pose[:3, :3].T, axis=0)
        self._move(pose)

    def _move(self, pose: Array) -> None:
        state: State = self.state
        turn, path = so3.from_matrix(pose[:3, :3].tolist()), self.layout.path
        for owner in ("node", "marker"):
            state[f"{owner}.attitude"] = batch.multiply(turn, state[f"{owner}.attitude"])
            state[f"{owner}.position"] = (
                batch.rotate(turn, state[f"{owner}.position"]) + pose[:3, 3]
            )
        state["node.velocity"] = batch.rotate(turn, state["node.velocity"])
        path.quat_world_level = so3.multiply(turn, path.quat_world_level)
