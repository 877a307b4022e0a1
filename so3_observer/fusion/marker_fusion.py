"""What becomes of an image: it is compared, the lock is asked, and the state is corrected."""

from math import exp, inf

from ..geometry import so3
from ..geometry.resection import Prior
from .gains import RICCATI, choose_gain
from .gravity_fusion import GravityFusion
from .gyro_noise import GyroNoise
from .lock import recovery
from .lock.lock import Agreement, Event, Lock, Rival
from .lock.marker_records import MarkerRecords
from .lock.recovery import Start
from .measurement import SourceRecord
from .propagation import Moment
from .sources.camera import CameraSource, Comparison, SightingNoise
from .sources.map_errors import MapErrors
from .sources.position import Fix
from .sources.rig_calibration import Excitation
from .sources.views import MarkerFrame, MarkerView
from .start import NO_MARKER, AttitudeFinder, PoseFinder, other_poses, tilt_prior
from .state import State
from .tuning import (
    CALIBRATION_TIME,
    DECISIVE,
    LARGE_ANGLE,
    MAX_CAMERAS,
    MIN_POSITION_SIGMA,
    STEP,
    TIMEOUT,
    UNKNOWN_ANGLE,
    UNKNOWN_SPEED,
)
from .update import update


class MarkerFusion:
    """Takes the images of all cameras into the state.

    Attributes:
        noise: the newest camera's.
        no_start: why the last search found no start.
        ambiguity: what a lone marker's other poses add to the variances of the heading (rad^2) and
            of the horizontal position (m^2), until they are ruled out.
    """

    def __init__(
        self, state: State, lock: Lock, gravity: GravityFusion, records: dict[str, SourceRecord]
    ) -> None:
        self._state, self._lock, self._gravity, self._records = state, lock, gravity, records
        self._markers = MarkerRecords()
        self.cameras: dict[str, CameraSource] = {}
        self.map_errors, self._excitation = MapErrors(state), Excitation()
        self.noise = SightingNoise(state.settings, self._markers)
        self.no_start = NO_MARKER
        self.ambiguity = (0.0, 0.0)
        self.is_ambiguous = False  # whether those poses are still being weighed
        self.forget_times()

    def forget_times(self) -> None:
        self._attitudes, self._poses = AttitudeFinder(), PoseFinder()
        self._gyro_noise, self._running_bias = GyroNoise(), recovery.RunningBias()
        self._weighed_time = self._levelled_time = -inf
        for camera in self.cameras.values():
            camera.times.clear()

    def camera(self, frame: MarkerFrame) -> CameraSource:
        """Return a frame's camera, made on first use. Beyond the limit, the last one stands in."""
        name = frame.camera
        if name not in self.cameras and len(self.cameras) >= MAX_CAMERAS:
            name = next(reversed(self.cameras))
        elif name not in self.cameras:
            self.cameras[name] = CameraSource(self._state, frame, self._markers, self.map_errors)
            self._records[f"camera {name}".rstrip()] = self.cameras[name].record
        return self.cameras[name]

    def step(self, dt: float) -> None:
        """Decide what of the calibration may move, and follow how good the map proves to be."""
        state, lock = self._state, self._lock
        if recovery.has_diverged(state):
            recovery.start_afresh(state, lock)
            self.forget_what_was_learnt()
        if lock.marker_time > -inf and choose_gain(state, lock.settled) is RICCATI:
            learnt = [block for item in self.cameras.values() for block in item.calibration.blocks]
            learnt += [state.gyro_scale, state.force_bias, state.map_tilt]
            if self._running_bias.review(state, learnt):
                self._excitation.time_left = CALIBRATION_TIME
                for camera in self.cameras.values():
                    camera.noise.forget()
        if not state.placed:
            state.gyro_scale.consider()
            state.strapdown.at_rest = state.is_steady = False
            return
        self._excitation.follow(state, dt, lock.trusted)
        for number, camera in enumerate(self.cameras.values()):
            camera.calibration.review(self._excitation, lock.trusted, is_first=number == 0)
        self.map_errors.hold(at_rest := state.strapdown.at_rest)
        if lock.trusted and not at_rest and lock.marker_time - self._levelled_time > TIMEOUT:
            self._levelled_time = lock.marker_time
            if change := self.map_errors.relevel():
                update(state, change)

    def use(self, frame: MarkerFrame, time: float, fix: Fix | None) -> list[MarkerView]:
        """Return the markers that were used. `fix` is a recent external position, if any."""
        state, lock, camera = self._state, self._lock, self.camera(frame)
        self.noise = camera.noise
        if any(view.corner_rays for view in frame.views):
            camera.noise.follow_speed(frame)
        comparison = None
        if lock.in_world and state.can_predict_directions():
            comparison = camera.compare(frame, time, lock.settled, learn=True)
            if not comparison.supports(state) and self._allow_for_miss(comparison):
                comparison = camera.compare(frame, time, True, learn=False)
        if state.position not in state:
            self._attitudes.add(frame, state.strapdown.quat_at(time))
        started = None
        if lock.contest(frame.time, len(frame.views), comparison.fitting if comparison else 0):
            started = self._search(frame, time, comparison, fix)
        elif comparison and self.is_ambiguous:
            started = self._weigh_other_poses(comparison, fix)
        if started:
            comparison = camera.compare(started, time, True, learn=False)
        elif comparison is None or not state.can_predict_directions():
            camera.record.note(frame.time, f"no start yet: {self.no_start}")
            return []
        elif lock.trusted:
            ids, sure = [view.id for view in frame.views], lock.heading_observed(state.now)
            witnesses = comparison.fitting if comparison.supports(state) else 0
            self._markers.note(time, ids, comparison.errors, comparison.passed, witnesses, sure)
            if not state.placed:
                camera.measure_correlated_error(comparison)
        if any(comparison.passed):
            comparison.innovation.measurement.interval = camera.interval(frame.time)
            if state.placed and lock.trusted:
                self._gyro_noise.correct(state, comparison.innovation)
            else:
                gain = RICCATI if started else choose_gain(state, lock.settled)
                update(state, comparison.innovation, gain=gain)
        camera.note(comparison)
        bias_variance = state.marginal(state.bias).diagonal().max()
        sigmas = abs(state.heading_variance) ** 0.5, abs(bias_variance) ** 0.5
        seen, fitting = len(frame.views), comparison.fitting
        lock.note(time, Agreement(seen, fitting, comparison.shows_heading(), *sigmas))
        return comparison.used()

    def _allow_for_miss(self, comparison: Comparison) -> bool:
        """Against a marker that passed, only one with a good record is believed."""
        markers, opposed = self._markers, any(comparison.passed)
        distances = comparison.sightings.distances.tolist()
        rows = zip(comparison.views, comparison.passed, comparison.errors, distances)
        misses = [
            (error, distance)
            for view, passed, error, distance in rows
            if not passed
            and error < LARGE_ANGLE
            and not markers.is_suspect(view.id)
            and (not opposed or markers.mostly_agreed(view.id))
        ]
        return bool(misses) and recovery.allow_for_miss(self._state, self._lock, *min(misses))

    def _search(
        self, frame: MarkerFrame, time: float, comparison: Comparison | None, fix: Fix | None
    ) -> MarkerFrame | None:
        """Start again if the lock allows it, and return the markers that the start rests on."""
        state, lock = self._state, self._lock
        fitting, comparable = comparison.fitting if comparison else 0, comparison is not None
        start, voters = None, [view.id for view in frame.views]
        if comparable and not state.settings.reinitialize:
            pass
        elif state.position in state:
            moment = state.at(min(time, state.now))
            # Where only the position is missing, the heading helps to find it, or else objects.
            if lock.trusted and not comparable:
                start = self._find_pose(moment, frame, self._prior(moment, frame, fix, True))
                comparable = start is None
            start = start or self._find_pose(moment, frame, self._prior(moment, frame, fix, False))
            start = start and start._replace(present_votes=fitting)
        else:
            recent = self._attitudes.recent(state, frame.time, lock.trusted)
            tolerance = self.noise.tolerance(state.settings) if lock.trusted else LARGE_ANGLE
            gravity, tolerance = self._gravity.in_world(), min(tolerance, LARGE_ANGLE)
            start = self._attitudes.find(state, recent, gravity, self.noise.variance, tolerance)
            voters, self.no_start = list(recent), self._attitudes.reason
        lone_suspect = len(voters) == 1 and self._markers.is_suspect(voters[0])
        if start and any(view.id in start.ids for view in frame.views):
            rival = Rival(len(start.ids), start.present_votes, start.angle, lone_suspect)
            if lock.yields_to(rival, comparable):
                return self._start(start, frame, time, contradicted=comparable)
        if comparison and lock.gives_up(frame.time, fitting, lone_suspect):
            self.forget_what_was_learnt()
            recovery.give_up(state, lock, Event.UNSUPPORTED)
            comparison.passed = [False] * len(comparison.passed)
        return None

    def _find_pose(self, moment: Moment, frame: MarkerFrame, prior: Prior) -> Start | None:
        posterior = self._poses.weigh(self._state, moment, frame, self.noise, prior)
        start = posterior and self._poses.start(posterior, moment, frame, prior)
        self.no_start = self._poses.reason
        if posterior and not self._lock.in_world:
            self._weighed_time = frame.time
        return start

    def _weigh_other_poses(self, comparison: Comparison, fix: Fix | None) -> MarkerFrame | None:
        """Gather more evidence after a start from one marker, and start again if it was wrong."""
        frame, moment, state = comparison.sightings.frame, comparison.sightings.moment, self._state
        if comparison.fitting > 1 or not state.placed:
            self.is_ambiguous, self.ambiguity = False, (0.0, 0.0)
        is_due = any(comparison.passed) and abs(frame.time - self._weighed_time) >= STEP
        if not (self.is_ambiguous and is_due):
            return None
        self._weighed_time, frame = frame.time, frame._replace(views=comparison.used())
        prior = self._prior(moment, frame, fix, False)
        if not (posterior := self._poses.weigh(state, moment, frame, self.noise, prior)):
            return None
        variance, refuted = other_poses(posterior)
        if refuted and state.settings.reinitialize:
            start = self._poses.start(posterior, moment, frame, prior)
            return start and self._start(start, frame, moment.time, contradicted=True)
        self.ambiguity = (variance, variance * float(comparison.sightings.distances.min()) ** 2)
        # With a margin, since part of a shape's error is the same in every image.
        if variance < exp(-2.0 * DECISIVE):
            self.is_ambiguous, self.ambiguity = False, (0.0, 0.0)
        return None

    def _prior(
        self, moment: Moment, frame: MarkerFrame, fix: Fix | None, with_heading: bool
    ) -> Prior:
        """Return what is known of the pose without the markers."""
        level, tilt_variance = tilt_prior(self._state, self._gravity.in_world())
        heading_variance = max(self._state.heading_variance, tilt_variance)
        prior = Prior(
            so3.multiply(level, moment.quat_xyzw),
            tilt_variance,
            heading_variance if with_heading else UNKNOWN_ANGLE**4,
        )
        if fix:
            travel = UNKNOWN_SPEED * (moment.time - fix.time)
            variance = max(fix.variances) + travel**2 + so3.dot(frame.lever_arm, frame.lever_arm)
            variance += MIN_POSITION_SIGMA
            prior = prior._replace(position=fix.position, position_variance=variance)
        return prior

    def _start(
        self, start: Start, frame: MarkerFrame, time: float, contradicted: bool
    ) -> MarkerFrame:
        state, lock = self._state, self._lock
        if contradicted and lock.trusted:
            self.forget_what_was_learnt()
        elif contradicted:
            self.map_errors.forget()
        recovery.start_from_markers(state, lock, start, min(time, state.now), contradicted)
        self.is_ambiguous, self.ambiguity = len(start.ids) == 1, (0.0, 0.0)
        return frame._replace(views=[view for view in frame.views if view.id in start.ids])

    def forget_what_was_learnt(self) -> None:
        """What a wrong estimate has taught is void, unless a gap in the IMU explains it."""
        if not self._lock.after_gap:
            self._markers.clear_strikes()
            self._excitation.time_left = CALIBRATION_TIME
            self.map_errors.forget()
            for camera in self.cameras.values():
                camera.noise.forget()
                camera.calibration.forget()
