"""A survey from start to end."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import degrees, radians

import numpy as np

from ..errors import InputError
from ..geometry import so3
from ..geometry.batch import Array
from ..health import listed
from ..storage.marker_map import Marker
from ..summary import Summary
from . import kept_markers, refutations, survey_frame, survey_markers
from .fit import Fit
from .recording import Recording
from .single_poses import inverted, matrices
from .survey_scale import Scale
from .tapes import Tape
from .unknowns import Task
from .views import gather, groups

MAX_MARKERS = 1000
MIN_PICTURES = 15  # a marker that is seen so often belongs in the map
MAX_SIGMA = 1.0  # m or rad, which is the most that a map can state
MAX_GOOD_RESIDUAL = radians(0.3)  # two pixels of a common camera
MAX_GOOD_SIGMA, MAX_GOOD_SHARE = 0.02, 0.01  # m; or of the map's extent, if that is more
MAX_WORLD_TILT = radians(5.0)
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
    "odometry_frame",
)


class Surveyor:
    """Fits the markers, puts them in a frame, and says in `summary` how well that went."""

    def __init__(
        self,
        recording: Recording,
        task: Task,
        summary: Summary,
        tick: Callable[[], object],
        tapes: Sequence[Tape] = (),
    ) -> None:
        self._summary, self._known = summary, set(task.known)
        self.step = ""  # that would help, if the map is not good
        summary.warnings += filter(None, map(recording.problem, CAMERA_PROBLEMS))
        views = gather(recording.cameras)
        if not views.has_corners.any():
            lack = (
                "the lines of sight have no corners" if recording.cameras else "no marker was seen"
            )
            raise InputError("; ".join([f"nothing to survey: {lack}", *summary.warnings]))
        views = views.where(views.has_corners)
        self._counts = Counter(views.ids.tolist())
        if len(self._counts) > MAX_MARKERS:
            raise InputError(
                f"there are {len(self._counts)} markers; the limit of a survey is {MAX_MARKERS}"
            )
        for tape in tapes:
            if unseen := [id_ for id_ in tape[:2] if id_ not in self._counts]:
                raise InputError(
                    f"{tape}: marker {unseen[0]} was not seen, only {listed(sorted(self._counts))}"
                )
        self._moved: dict[int, list[int]] = {}  # each with the markers that may have instead
        self._left_out = left_out = survey_markers.unusable(recording, views, self._known)
        while True:
            if not (usable := ~np.isin(views.ids, list(left_out))).any():
                reasons = "; ".join(f"marker {i} {why}" for i, why in list(left_out.items())[:5])
                raise InputError(f"no marker is left to survey: {reasons}")
            self.fit = fit = Fit(recording, task, views.where(usable), tick)
            if moved := kept_markers.moved(fit):
                self._moved |= moved
                task = replace(task, known={i: m for i, m in task.known.items() if i not in moved})
                continue
            if (misfit := refutations.misfit(fit)) or not (stray := survey_markers.stray(fit)):
                break
            left_out |= stray
        if misfit:
            raise InputError(f"cannot survey: {'; '.join([*refutations.lenses(fit), misfit])}")
        self.is_level = bool(fit.has_imu or fit.positions or task.known)
        carrier = "the wheels" if recording.has_wheels_as_imu else "the IMU"
        for id_ in fit.ids[survey_frame.marker_sigmas(fit)[0] > MAX_SIGMA].tolist():
            left_out[id_] = f"is not connected to the rest: {carrier} alone cannot carry the way"
        for id_ in set(self._counts) - {*fit.ids.tolist(), *left_out}:
            left_out[id_] = "is not connected to the rest: it was never in one picture with them"
        self._rows = {i: row for row, i in enumerate(fit.ids.tolist()) if i not in left_out}
        if not self._rows:
            raise InputError(
                "no two markers could be joined; record them with the wheels' odometry"
            )
        usable = [tape for tape in tapes if {tape.first, tape.second} <= set(self._rows)]
        summary.warnings += [
            f"{tape} is left out, as one of its markers is" for tape in tapes if tape not in usable
        ]
        self._scale = Scale(fit, usable, summary)
        self._sigmas, self._angle_sigmas = survey_frame.marker_sigmas(fit, self._scale.sigma)

    def place(self, origin: int | None) -> tuple[dict[int, Marker], Array]:
        """Return the markers and the path in their final frame."""
        fit, rows = self.fit, self._rows
        if origin is not None and origin not in rows:
            raise InputError(f"--origin {origin} is not among the surveyed markers: {listed(rows)}")
        poses, path = (
            fit.marker_poses(),
            matrices(fit.state["node.attitude"], fit.state["node.position"]),
        )
        poses[:, :3, 3] *= self._scale.factor
        path[:, :3, 3] *= self._scale.factor
        first = min(rows) if origin is None else origin
        pose, self._summary.facts["frame"] = self._frame(first, poses[rows[first]])
        poses, sizes = pose @ poses, refutations.found_sizes(fit)
        markers = {
            id_: Marker(
                poses[row, :3, 3].tolist(),
                so3.from_matrix(poses[row, :3, :3].tolist()),
                round(float(sizes[row]), 6),
                min(float(self._sigmas[row]), MAX_SIGMA),
                min(float(self._angle_sigmas[row]), MAX_SIGMA),
            )
            for id_, row in rows.items()
        }
        return markers, (pose @ path)[:, :3, 3]

    def judge(self, found: Mapping[int, Marker], kept: Mapping[int, Marker]) -> None:
        """`found` is what `place` gave, and `kept` what the map will have in its place."""
        fit, summary = self.fit, self._summary
        has_imu = fit.has_imu and not fit.recording.has_wheels_as_imu
        used = (has_imu, "the IMU"), (fit.wheels, "odometry"), (fit.positions, "positions")
        pictures = f"{len(np.unique(fit.corners.views.pictures))} pictures"
        summary.facts["fitted to"] = ", ".join([pictures, *(name for has, name in used if has)])
        self._scale.report()
        angles, views = fit.corners.angles(fit.state), groups(fit.corners.markers)
        for id_, row in self._rows.items():
            certainty = "kept" if id_ in kept else f"sigma {1e3 * self._sigmas[row]:.1f} mm"
            summary.facts[f"marker {id_}"] = (
                f"{certainty}, residual {degrees(np.median(angles[views[row]])):.3f} deg, "
                f"{len(views[row])} views"
            )
        for id_, reason in sorted(self._left_out.items()):
            outcome = "it is kept as the map has it" if id_ in kept else "it is left out"
            summary.warnings.append(f"marker {id_} {reason}; {outcome}")
        moved = self._report_moved(found, kept)
        sizes, lenses = (
            refutations.sizes(fit, self._scale.ruler, self._scale.doubt),
            refutations.lenses(fit),
        )
        # A wrong lens bends the sizes too.
        summary.warnings += [*(lenses or sizes), *refutations.focal_lengths(fit)]
        rows = list(self._rows.values())
        sigma = max((kept[id_] if id_ in kept else found[id_]).sigma or 0.0 for id_ in self._rows)
        extent = so3.norm(np.ptp(fit.state["marker.position"][rows], 0))
        seen = {id_ for id_, count in self._counts.items() if count >= MIN_PICTURES}
        missing = seen - {*self._rows, *kept}
        summary.verdict = f"{len(rows)} marker(s) of the {len(rows) + len(missing)} seen, "
        summary.verdict += f"with sigmas up to {1e3 * sigma:.1f} mm"
        if fault := fit.recording.spoiling_fault():
            reason, self.step = fault, "mend that, and survey again"
        elif lenses:
            reason = "the camera's intrinsics do not fit"
            self.step = "add `--intrinsics camera.yaml`"
            if fit.recording.problem("camera_model"):
                self.step = f"do as the first warning on the lens says, or else {self.step}"
        elif fit.findings.size and self._scale.doubt:
            reason = f"their given size disagrees with {self._scale.ruler}, which the map follows"
            self.step = "measure both again"
        elif sizes:
            reason = "a given size is wrong, so the map has the one that was found"
            self.step = "measure the black squares, and survey again with their --size"
        elif suspects := {id_ for rivals in self._moved.values() for id_ in rivals}:
            reason = f"some of the kept markers {listed(sorted({*moved, *suspects}))} have moved"
            self.step = "see which, or record more of the kept markers; then add `--redo ID`"
        elif moved:
            reason = f"the kept marker(s) {listed(moved)} are not where the map has them"
            self.step = f"add `--redo {' '.join(map(str, moved))}` to measure afresh what has moved"
        elif self._scale.conflict:
            reason, self.step = self._scale.conflict
        elif np.median(angles) >= MAX_GOOD_RESIDUAL:
            reason, self.step = "they fit poorly", "check the camera's intrinsics and the sizes"
        elif missing:
            reason = f"{listed(sorted(missing))} could not be mapped"
            self.step = (
                "record again with the IMU and odometry, or with each of those beside a mapped one"
            )
        elif not self.is_level:
            reason = "the map is not level"
        elif sigma >= max(MAX_GOOD_SIGMA, MAX_GOOD_SHARE * extent):
            reason, self.step = "that is too uncertain", "go round twice, and nearer to the markers"
            self.step += ", or tape a --distance" * bool(self._scale.sigma)
        else:
            return
        summary.good, summary.verdict = False, f"{summary.verdict}, but {reason}"

    def _report_moved(self, found: Mapping[int, Marker], kept: Mapping[int, Marker]) -> list[int]:
        moved = [
            id_
            for id_ in sorted(found.keys() & kept.keys())
            if id_ in self._moved or kept_markers.centre_has_moved(kept[id_], found[id_])
        ]
        for id_ in moved:
            how_far = kept_markers.displacement(kept[id_], found[id_])
            if rivals := self._moved.get(id_):
                how_far += f", unless marker {' or '.join(map(str, rivals))} has"
            self._summary.warnings.append(
                f"marker {id_} has moved by {how_far}; it is kept as the map has it"
            )
        return moved

    def _frame(self, first: int, origin: Array) -> tuple[Array, str]:
        """Return T_final_fit, and that frame in words."""
        fit, to_own_axes = self.fit, np.eye(4)  # A map is in world_frame's axes, whichever is up.
        to_own_axes[:3, :3] = so3.matrix(
            so3.inverse(fit.recording.pipeline.positions.world.quat_up_world)
        )
        if self._known:
            return np.eye(4), "that of the map that was extended"
        if fit.positions:
            if fit.has_imu and (tilt := so3.angle_between(fit.up(), (0, 0, 1))) > MAX_WORLD_TILT:
                self._summary.warnings.append(
                    f"gravity is {degrees(tilt):.0f} degrees from the external world's down; check "
                    "world_up"
                )
            miss = np.median(np.linalg.norm(next(fit.positions.evaluate(fit.state)), axis=1))
            words = (
                f"the world of the external positions; the path fits them to {1e3 * miss:.1f} mm"
            )
            return to_own_axes, words
        if fit.has_imu:
            level = "the floor" if fit.recording.has_wheels_as_imu else "the IMU"
            words = f"level by {level}, with the origin and the x axis from marker {first}"
            return to_own_axes @ survey_frame.level_frame(origin, fit.up()), words
        lack = "the camera's mounting is unknown" if len(fit.recording.imu) else "there is no IMU"
        words = f"of marker {first}, and not level, since {lack}"
        self._summary.warnings.append(f"the map is in the frame {words}")
        return inverted(origin), f"that {words}"
