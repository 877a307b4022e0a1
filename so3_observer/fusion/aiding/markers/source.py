"""What becomes of an image: it is compared, the lock is asked, and the state is corrected."""

from functools import partial
from math import atan2, inf

import numpy as np

from ....geometry import so3
from ....geometry.batch import Array
from ....geometry.so3 import Floats
from ....models.resection import Prior
from ... import recovery
from ...estimator import Estimator, Source
from ...filter.update import update
from ...lock import Agreement, Event, Rival
from ...motion.paper_gain import follows_the_paper
from ...motion.propagation import Moment
from ...recovery import Start
from ...tuning import GATE_SIGMAS, LARGE_ANGLE, SMALL_ANGLE, TIMEOUT, UNKNOWN_ANGLE, UNKNOWN_SPEED
from ..gravity.source import GravitySource
from ..position import MIN_POSITION_SIGMA, Fix
from .camera import Camera, Comparison, SightingNoise
from .changes import HARMLESS_SHIFT, ChangeDetector, Outcome
from .disparity import Disparity
from .gyro_noise import GyroNoise
from .kidnap import KidnapDetector
from .landmarks import Landmarks
from .lone_marker import LoneMarker
from .predictions import Corners, LinesOfSight, Prediction
from .records import MarkerRecords
from .start import NO_MARKER, AttitudeFinder, find_pose, tilt_prior
from .views import MarkerFrame, MarkerView

# A near miss is a marker that is outside its gate, but less than LARGE_ANGLE from its prediction.
NEAR_MISS_INFLATION = 0.03  # of its squared error, so that the second such image passes the gate
NEAR_MISS_TIME = 0.3  # s in which a velocity error is taken to have caused that miss
KNOCK_SHARE = 0.1  # of near misses that a knock to the camera causes, and not the estimate
MAX_CAMERAS = 16  # each has states of its own


class MarkerSource(Source):
    """Takes the images of all cameras into the state.

    Attributes:
        noise: the newest camera's.
        no_start: why the last search found no start.
        comparison: the newest image against the estimate before it; None if it was not compared.
        miss: the time, the angle and the id of the last marker that contested a trusted estimate.
        has_odometry: only that carries the pose well enough to contradict a lone marker. Set it
            before the first image, or the marker of the start can never be found to have moved.
    """

    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator)
        self._gravity, self._records = estimator.source(GravitySource), estimator.sources
        self._markers, self.landmarks = MarkerRecords(), Landmarks(self.state)
        self.cameras: dict[str, Camera] = {}
        self.lone, self.kidnap = LoneMarker(self.state), KidnapDetector()
        self.changes = ChangeDetector(self.state, self.landmarks)
        self.noise = SightingNoise(self.state.settings, self._markers)
        self.no_start = NO_MARKER
        self.comparison: Comparison | None = None
        self.miss = (-inf, 0.0, 0)
        self.has_odometry = False
        self.forget_times()

    def forget_times(self) -> None:
        self._attitudes, self._gyro_noise = AttitudeFinder(), GyroNoise()
        self._levelled_time, self.disparity = -inf, Disparity()
        self._bias_then: tuple[float, Floats, float] = (-inf, so3.ZERO, inf)  # time, bias, variance
        for camera in self.cameras.values():
            camera.times.clear()

    def forget_learnt(self) -> None:
        """What a wrong estimate has taught is void, unless a gap in the IMU explains it."""
        if not self.lock.after_gap:
            self._markers.clear_strikes()
            self.changes.forget()
            self.landmarks.forget()
            for camera in self.cameras.values():
                camera.noise.forget()
                for block in camera.calibration.blocks:
                    self.state.forget(block)

    def give_up(self) -> None:
        """Drop the pose, and with it the finding that markers have moved."""
        self.landmarks.moved.clear()
        self.forget_learnt()
        recovery.give_up(self.state, self.lock, Event.UNSUPPORTED)

    def change_map(self, landmarks: Landmarks) -> None:
        """Go on with the landmarks of another map, and keep the pose."""
        self.lone.hand_over()
        self.changes.forget()
        self.landmarks.forget()
        self.landmarks, self.changes = landmarks, ChangeDetector(self.state, landmarks)
        self._markers.clear()
        self.kidnap.clear()

    def camera(self, frame: MarkerFrame) -> Camera:
        """Return a frame's camera, made on first use. Beyond the limit, the last one stands in."""
        name = frame.camera
        if name not in self.cameras and len(self.cameras) >= MAX_CAMERAS:
            name = next(reversed(self.cameras))
        elif name not in self.cameras:
            self.cameras[name] = Camera(self.state, frame, self._markers)
            self._records[f"camera {name}".rstrip()] = self.cameras[name].record
        return self.cameras[name]

    def step(self, dt: float) -> None:
        state, lock = self.state, self.lock
        # While a marker may have moved, neither the gyro nor the whole map takes the blame.
        if in_doubt := self.changes.in_doubt:
            self._bias_then = (-inf, so3.ZERO, inf)
        elif lock.marker_time > -inf and not follows_the_paper(state, lock.settled):
            self._watch_bias()
        if not state.placed:
            self.lone.hand_over()
            self.changes.forget()
            self.kidnap.clear()
        elif lock.trusted and lock.marker_time - self._levelled_time > TIMEOUT and not in_doubt:
            self._levelled_time = lock.marker_time
            if change := self.landmarks.relevel():
                update(state, change)

    def add_unmodelled(self, covariance: Array) -> None:
        if self.state.position in self.state:
            self.lone.add_to(covariance)
            self.kidnap.add_to(covariance)
            covariance[:6, :6] += self.changes.spread
        else:
            covariance.ravel()[::4] += self.noise.correlated_variance

    def use(self, frame: MarkerFrame, time: float, fix: Fix | None) -> list[MarkerView]:
        """Return the markers that were used. `fix` is a recent external position, if any."""
        state, lock, camera = self.state, self.lock, self.camera(frame)
        self.noise, self.comparison = camera.noise, None
        if state.position not in state:
            self._attitudes.add(frame, state.strapdown.quat_at(time))
        if not (frame := self._resolve_lone(frame, time)).views:
            return []
        comparison = started = None
        if lock.in_world and (state.placed or state.position not in state):
            if not (comparison := self._compare(camera, frame, time)):
                return []
            if self._is_chance_agreement(comparison, time):
                comparison.reject()
            elif not comparison.supports(state) and self._inflate_for_near_miss(comparison):
                comparison = camera.compare(self._predict(frame, time), True, learn=False)
            if comparison.fitting:
                self.kidnap.clear()
        if lock.contest(frame.time, len(frame.views), comparison.fitting if comparison else 0):
            started = self._search(frame, time, comparison, fix)
        self.comparison = None if started else comparison
        if started:
            self._begin_passes(started)
            comparison = camera.compare(self._predict(started, time), True, learn=False)
        elif comparison is None or (state.position in state and not state.placed):
            camera.record.note(frame.time, f"no start yet: {self.no_start}")
            return []
        elif lock.trusted:
            ids = [view.id for view in frame.views]
            sure = lock.heading_observed(state.now) and not self.kidnap.standing
            witnesses = comparison.fitting if comparison.supports(state) else 0
            excused = comparison.excused(HARMLESS_SHIFT if self.changes.jumps else 0.0)
            self._markers.note(time, ids, comparison.errors, excused, witnesses, sure)
            if not state.placed:
                camera.measure_correlated_error(comparison)
        if used := comparison.used():
            is_lone = state.placed and len(used) == 1 and not fix
            # A marker that was placed from this estimate shares its heading, and has one pose.
            if is_lone and not (self.lone.view or started or used[0].id in self.landmarks.applied):
                self.lone.open(used[0], self.lone.turn_variance(used[0]))
            self._correct(camera, comparison, bool(started))
            if self.lone.view and self.lone.view.id == used[0].id:
                moment = state.at(min(time, state.now))
                self.lone.add_image(moment, used[0], self._prior(moment, frame), frame.lever_arm)
        camera.note(comparison)
        heading_sigma = abs(state.heading_variance + self.lone.variance) ** 0.5
        bias_sigma = abs(state.marginal(state.bias).diagonal().max()) ** 0.5
        seen, fitting = len(frame.views), comparison.fitting
        lock.note(
            time, Agreement(seen, fitting, comparison.shows_heading(), heading_sigma, bias_sigma)
        )
        return used

    def _compare(self, camera: Camera, frame: MarkerFrame, time: float) -> Comparison | None:
        """Compare an image with the likeliest hypothesis; None while it waits to be confirmed."""
        self._begin_passes(frame)
        prediction = self._predict(frame, time)
        comparison = camera.compare(prediction, self.lock.settled, learn=True)
        if comparison.fitting:  # An outlier is no creep.
            self.disparity.add(frame, prediction.distances, camera.noise)
        if not (self.changes.jumps and self.lock.trusted) or self.lone.view:
            return comparison
        variances = camera.row_variances(prediction)
        outcome = self.changes.weigh(comparison.innovation, variances, all(comparison.passed))
        if self.changes.is_outvoted():
            id_, distance = frame.views[0].id, prediction.distances[0]
            self.miss = (frame.time, atan2(self.landmarks.displacement(id_)[0], distance), id_)
            self.give_up()
            return None
        if outcome is Outcome.SWITCHED:
            return camera.compare(self._predict(frame, time), True, learn=False)
        return None if outcome is Outcome.WAITING else comparison

    def _is_chance_agreement(self, comparison: Comparison, time: float) -> bool:
        """After a kidnap a centre or two may fit by chance, while the corners give another pose."""
        state, frame = self.state, comparison.prediction.frame
        if not (state.placed and len(frame.views) <= 2 and comparison.is_misshapen()):
            return False
        moment, mounting = state.at(min(time, state.now)), self.camera(frame).calibration.rotation
        start = find_pose(moment, frame, mounting.value, self.noise, self._prior(moment, frame))
        return isinstance(start, Start) and start.angle > LARGE_ANGLE

    def _begin_passes(self, frame: MarkerFrame) -> None:
        if self.state.placed and self.has_odometry:
            self.changes.begin_passes(frame, self.lock)

    def _predict(self, frame: MarkerFrame, time: float) -> Prediction:
        state, calibration = self.state, self.camera(frame).calibration
        if state.position in state:
            return Corners(state, frame, time, calibration, self.landmarks)
        return LinesOfSight(state, frame, time, calibration)

    def _correct(self, camera: Camera, comparison: Comparison, started: bool) -> None:
        state, lock, prediction = self.state, self.lock, comparison.prediction
        interval = camera.interval(prediction.frame.time)
        if isinstance(prediction, LinesOfSight) and follows_the_paper(state, lock.settled):
            scale = state.settings.marker_weight * comparison.best_variance
            gain = None if started else prediction.paper_gain(scale, interval)
            update(state, comparison.innovation, gain=gain)
        elif state.placed and lock.trusted:
            self._gyro_noise.correct(state, comparison.innovation)
        else:
            update(state, comparison.innovation)

    def _resolve_lone(self, frame: MarkerFrame, time: float) -> MarkerFrame:
        """Show the other markers to `lone`, and return the frame less those that must wait."""
        if not (self.lone.view and self.state.placed):
            return frame
        views = []
        for view in frame.views:
            lone = self.lone.view
            if lone and lone.id != view.id and not self._markers.is_suspect(view.id):
                moment = self.state.at(min(time, self.state.now))
                if self.lone.resolve(moment, view, self._prior(moment, frame), frame.lever_arm):
                    continue
            views.append(view)
        return frame._replace(views=views) if self.lone.view else frame

    def _inflate_for_near_miss(self, comparison: Comparison) -> bool:
        """Inflate the covariance for markers that miss by a little; return whether that was done.

        With no marker to support it, the estimate is the likelier culprit: real errors have heavy
        tails, and a gate alone would shut the markers out while the estimate runs away. Against a
        marker that passed, only one with a good record is believed.
        """
        state, markers, opposed = self.state, self._markers, any(comparison.passed)
        distances = comparison.prediction.distances.tolist()
        rows = zip(comparison.views, comparison.passed, comparison.errors, distances)
        near_misses = [
            (error, distance)
            for view, passed, error, distance in rows
            if not passed
            and error < LARGE_ANGLE
            and not markers.is_suspect(view.id)
            and not (self.has_odometry and view.id in self.landmarks.tentative)
            and (not opposed or markers.mostly_agreed(view.id))
        ]
        # With given positions, the likelier cause is a glitch of the mocap.
        if not near_misses or (self.lock.settled and not state.placed):
            return False
        error, distance = min(near_misses)
        turn, shift = NEAR_MISS_INFLATION * error**2, NEAR_MISS_INFLATION * (error * distance) ** 2
        mounting = self.camera(comparison.prediction.frame).calibration.rotation
        state.inflate({state.attitude: turn, mounting: KNOCK_SHARE * turn, state.position: shift})
        state.inflate({state.velocity: shift / NEAR_MISS_TIME**2})
        return True

    def _watch_bias(self) -> None:
        """If the bias moves further in a second than its variance allows, inflate that variance.

        That follows a fault of the gyro, which the calibration has then learnt from as well.
        """
        state, (time, bias, variance) = self.state, self._bias_then
        if abs(state.time - time) < TIMEOUT:
            return
        change, sigmas = np.subtract(state.bias.value, bias), 0.5 * GATE_SIGMAS
        if (square := change.dot(change)) > sigmas**2 * variance:
            learnt = [block for item in self.cameras.values() for block in item.calibration.blocks]
            learnt += [state.gyro_scale, state.force_bias, state.map_tilt]
            # In that second it has also turned the attitude, which would make the bias overshoot.
            state.inflate({state.bias: (sigmas * change) ** 2, state.attitude: square})
            state.inflate({block: np.square(block.as_vector()) for block in learnt})
            for camera in self.cameras.values() if square > SMALL_ANGLE**2 else ():
                camera.noise.forget()
        self._bias_then = (state.time, state.bias.value, state.marginal(state.bias).trace())

    def _search(
        self, frame: MarkerFrame, time: float, comparison: Comparison | None, fix: Fix | None
    ) -> MarkerFrame | None:
        """Start again if the lock allows it, and return the markers that the start rests on."""
        state, lock = self.state, self.lock
        fitting, comparable = comparison.fitting if comparison else 0, comparison is not None
        if comparison and lock.trusted:
            self.miss = (frame.time, *min(zip(comparison.errors, (v.id for v in frame.views))))
        start: Start | str = self.no_start
        voters, heading_variance = [view.id for view in frame.views], UNKNOWN_ANGLE**4
        if comparable and not state.settings.reinitialize:
            pass
        elif state.position in state:
            moment = state.at(min(time, state.now))
            prior = self._prior(moment, frame, fix)
            mounting = self.camera(frame).calibration.rotation.value
            find = partial(find_pose, moment, frame, mounting, self.noise)
            # Where only the position is missing, try the known heading first. If no pose fits it,
            # the markers contradict the estimate.
            if lock.trusted and not comparable:
                heading_variance = max(state.heading_variance, prior.tilt_variance)
                start = find(prior._replace(heading_variance=heading_variance))
                comparable = isinstance(start, str)
            if isinstance(start, str):
                start, heading_variance = find(prior), prior.heading_variance
            if isinstance(start, Start):
                start = start._replace(present_votes=fitting)
        else:
            recent = self._attitudes.recent(state, frame.time, lock.trusted)
            tolerance = self.noise.tolerance(state.settings) if lock.trusted else LARGE_ANGLE
            gravity, tolerance = self._gravity.in_world(), min(tolerance, LARGE_ANGLE)
            start = self._attitudes.find(state, recent, gravity, self.noise.variance, tolerance)
            voters = list(recent)
        lone_suspect = len(voters) == 1 and self._markers.is_suspect(voters[0])
        if isinstance(start, str):
            self.no_start = start
        elif views := [view for view in frame.views if view.id in start.ids]:
            rival = Rival(len(start.ids), start.present_votes, start.angle, lone_suspect)
            is_elsewhere = not (fitting or lone_suspect) and start.angle > LARGE_ANGLE
            if is_elsewhere and state.placed and lock.trusted:
                position = state.at(min(time, state.now)).position
                rival = rival._replace(insistent=self.kidnap.add(time, start, position))
            if lock.yields_to(rival, comparable):
                self.changes.forget()
                if comparable and (lock.trusted or lock.after_restart):
                    self.forget_learnt()
                elif comparable:
                    self.landmarks.forget()
                self._markers.convict(self.kidnap.follow())
                recovery.start_from_markers(state, lock, start, min(time, state.now), comparable)
                self.lone.close()
                if state.placed and len(views) == 1 and not fix:
                    self.lone.open(views[0], heading_variance)
                return frame._replace(views=views)
        if comparison and lock.gives_up(frame.time, fitting, lone_suspect):
            self.forget_learnt()
            recovery.give_up(state, lock, Event.UNSUPPORTED)
            comparison.reject()
        return None

    def _prior(self, moment: Moment, frame: MarkerFrame, fix: Fix | None = None) -> Prior:
        """Return what is known of the camera's pose without the markers and the heading."""
        level, tilt_variance = tilt_prior(self.state, self._gravity.in_world())
        quat = so3.multiply(moment.quat_xyzw, self.camera(frame).calibration.rotation.value)
        prior = Prior(so3.multiply(level, quat), tilt_variance, UNKNOWN_ANGLE**4)
        if fix:
            travel = UNKNOWN_SPEED * (moment.time - fix.time)
            variance = max(fix.variances) + travel**2 + so3.dot(frame.lever_arm, frame.lever_arm)
            variance += MIN_POSITION_SIGMA**2
            prior = prior._replace(position=fix.position, position_variance=variance)
        return prior
