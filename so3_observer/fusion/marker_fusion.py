"""What becomes of an image: it is compared, the lock is asked, and the state is corrected."""

from collections.abc import Callable
from itertools import compress
from math import isfinite

from ..errors import InputError
from ..geometry import so3
from ..geometry.resection import Prior
from ..parameters.filter_settings import FilterSettings
from .evidence import ATTITUDE, BIAS, HEADING, POSITION, VELOCITY, Evidence, Moment, SourceRecord
from .gains import RICCATI, Gain
from .gyro_drift import GyroDrift
from .inertial_state import UNKNOWN_SPEED, InertialState
from .lock import Agreement, Event, Lock, Rival, State
from .mirror import MirrorWatch
from .sources.comparison import Comparison, Image, MarkerView, compare
from .sources.gravity import GravitySource
from .sources.marker_gate import MarkerRecord, SightingGate
from .sources.markers import MAX_FITTING_ERROR, MarkerSource
from .sources.position import Fix
from .starting import MAX_HEADING_SIGMA, AttitudeFinder, PoseFinder, Start, start_at, tilt_prior
from .state import UNKNOWN_ANGLE, AttitudeState

RESTART_BIAS_VARIANCE = 0.05**2  # (rad/s)^2; a changed bias may be why the estimate was lost
SURPRISE_SHARE = 0.03  # of a miss's square, so that the second such image passes the gate
SURPRISE_TIME = 0.3  # s in which a velocity error is taken to have caused it
MAX_CAMERAS = 16


class MarkerFusion:
    """`gate` is the newest camera's, and `lack` says why the last search found no start."""

    def __init__(
        self, settings: FilterSettings, lock: Lock, records: dict[str, SourceRecord]
    ) -> None:
        self._lock, self._records = lock, records
        self._markers: dict[int, MarkerRecord] = {}
        self._cameras: dict[str, MarkerSource] = {}
        self._attitudes, self._poses = AttitudeFinder(), PoseFinder()
        self._drift = GyroDrift()
        self.mirror = MirrorWatch()
        self.gate = SightingGate(settings, self._markers)
        self.lack = "no marker of known position has been seen"
        self.used = 0  # images

    @property
    def lasting_variance(self) -> float:
        """The variance of the attitude, in rad^2, that no number of images removes."""
        return self.gate.lasting_variance

    def forget_times(self) -> None:
        self._attitudes, self._drift = AttitudeFinder(), GyroDrift()
        for source in self._cameras.values():
            source.forget_times()

    def update(
        self,
        state: AttitudeState,
        image: Image,
        gravity: GravitySource,
        gain: Callable[[], Gain],
        fix: Fix | None,
    ) -> list[MarkerView]:
        """Return the markers that were used. `fix` is a recent external position, if any."""
        lock, strapdown, views = self._lock, state.strapdown, image.views
        settings, now = strapdown.settings, strapdown.times[-1]
        if not isfinite(image.time + sum([sum(view.point) + sum(view.ray) for view in views])):
            raise InputError(f"a sample at time {image.time} is not finite")
        time = min(image.time, now) if settings.compensate_delay else now
        source = self._source(image.camera, settings)
        if source.size.scale != 1.0:
            image = image._replace(marker_scale=source.size.scale)
        state.advance(time)
        comparison = None
        if lock.in_world and (not isinstance(state, InertialState) or state.placed):
            comparison = compare(state, image, time)
            source.judge(comparison, settings, settled=lock.state is State.LOCKED)
            if not comparison.vouches() and self._allow_for_surprise(state, comparison):
                comparison = compare(state, image, time)
                source.judge(comparison, settings, learn=False)
        if not isinstance(state, InertialState):
            self._attitudes.add(image, strapdown.quat_at(time))
        fitting = comparison.fitting if comparison else 0
        searching = lock.contest(image.time, len(views), fitting)
        started = self._search(state, image, time, comparison, gravity, fix) if searching else None
        if comparison and not started and self.mirror.is_due(comparison):
            started = self._try_mirror(state, comparison, gravity, fix)
        if started:
            comparison = compare(state, started, time)
            source.judge(comparison, settings, learn=False)
            state.correct(source.evidence(comparison, settings), RICCATI)
        elif comparison is None:
            source.record.note(image.time, f"no start yet: {self.lack}")
            return []
        else:
            if lock.trusted:
                sure = lock.heading_observed(now)
                witnesses = fitting if comparison.vouches() else 0
                self.gate.record(views, comparison.errors, comparison.passed, witnesses, sure)
                source.note_persistence(comparison)
                if comparison.with_corners:
                    source.size.learn(comparison)
            if any(comparison.passed):
                self._correct(state, source.evidence(comparison, settings), gain())
        source.note(comparison)
        variances = state.covariance.diagonal().tolist()
        sigmas = abs(variances[HEADING]) ** 0.5, abs(max(variances[BIAS])) ** 0.5
        lock.note(
            time, Agreement(len(views), comparison.fitting, comparison.shows_heading(), *sigmas)
        )
        gravity.gate.level |= comparison.fitting > 0
        self.used += any(comparison.passed)
        return list(compress(comparison.image.views, comparison.passed))

    def _correct(self, state: AttitudeState, evidence: Evidence, gain: Gain) -> None:
        if isinstance(state, InertialState) and self._lock.trusted:
            self._drift.correct(state, evidence)
        else:
            state.correct(evidence, gain)

    def _allow_for_surprise(self, state: AttitudeState, comparison: Comparison) -> bool:
        """Widen the covariance if markers miss by a little; return whether that was done.

        With no marker to vouch for it, the estimate is the likelier culprit: real errors have heavy
        tails, and a gate alone would shut the markers out while the estimate runs away. Only a
        locked estimate with given positions is spared, since then it is the mocap that glitches.
        """
        if self._lock.state is State.LOCKED and not comparison.inertial:
            return False
        # Against a marker that passed, only one with a good record is believed.
        opposed = any(comparison.passed)
        rows = zip(
            comparison.image.views, comparison.passed, comparison.errors, comparison.distances
        )
        misses = [
            (error, distance)
            for view, passed, error, distance in rows
            if not passed
            and error < MAX_FITTING_ERROR
            and not self.gate.is_suspect(view.id)
            and (not opposed or self.gate.mostly_agreed(view.id))
        ]
        if not misses:
            return False
        error, distance = min(misses)
        variance = SURPRISE_SHARE * error**2
        state.widen(ATTITUDE, variance)
        if comparison.inertial:
            state.widen(POSITION, variance * distance**2)
            state.widen(VELOCITY, variance * (distance / SURPRISE_TIME) ** 2)
        return True

    def _source(self, camera: str, settings: FilterSettings) -> MarkerSource:
        if camera not in self._cameras:
            if len(self._cameras) >= MAX_CAMERAS:
                camera = next(reversed(self._cameras))
            else:
                record = self._records.setdefault(f"camera {camera}".rstrip(), SourceRecord())
                self._cameras[camera] = MarkerSource(record, settings, self._markers)
        self.gate = self._cameras[camera].gate
        return self._cameras[camera]

    def _search(
        self,
        state: AttitudeState,
        image: Image,
        time: float,
        comparison: Comparison | None,
        gravity: GravitySource,
        fix: Fix | None,
    ) -> Image | None:
        """Start again if the lock allows it, and return the markers that the start rests on."""
        lock, settings = self._lock, state.strapdown.settings
        fitting = comparison.fitting if comparison else 0
        start, voters = None, [view.id for view in image.views]
        if settings.reinitialize or comparison is None:
            if isinstance(state, InertialState):
                moment = state.at(time)
                prior = self._prior(state, moment, image, gravity, fix)
                start = self._poses.find(moment, image, self.gate, prior)
                self.lack = self._poses.lack
                start = start and start._replace(present_votes=fitting)
            else:
                recent = self._attitudes.recent(state, image.time, lock.trusted)
                tolerance = min(self.gate.tolerance(settings), MAX_FITTING_ERROR)
                start = self._attitudes.find(
                    state,
                    recent,
                    gravity.in_world(state),
                    self.gate.variance,
                    tolerance if lock.trusted else MAX_FITTING_ERROR,
                )
                voters, self.lack = list(recent), self._attitudes.lack
        lone_suspect = len(voters) == 1 and self.gate.is_suspect(voters[0])
        if start:
            rival = Rival(len(start.ids), start.present_votes, start.angle, lone_suspect)
            views = [view for view in image.views if view.id in start.ids]
            if views and lock.yields_to(image.time, rival, comparable=comparison is not None):
                self._start(state, start, time, contradicted=comparison is not None)
                return image._replace(views=views)
        if comparison and lock.gives_up(image.time, fitting, lone_suspect):
            state.forget(ATTITUDE, (MAX_FITTING_ERROR**2,) * 2 + (UNKNOWN_ANGLE,))
            self._distrust(state)
            if isinstance(state, InertialState):
                state.lose_position()
            lock.handle(Event.DESERTED)
        return None

    def _try_mirror(
        self, state: AttitudeState, comparison: Comparison, gravity: GravitySource, fix: Fix | None
    ) -> Image | None:
        """Start again if the mirror pose is the better one, and return the markers as `_search`."""
        moment, image = comparison.moment, comparison.image
        prior = self._prior(state, moment, image, gravity, fix)
        pose = self.mirror.compare(comparison, prior)
        if pose is None or not state.strapdown.settings.reinitialize:
            return None
        views = list(compress(image.views, comparison.passed))
        start = start_at(pose, {view.id for view in views}, moment, image, prior)
        self._start(state, start, moment.time, contradicted=True)
        return image._replace(views=views)

    def _prior(
        self,
        state: AttitudeState,
        moment: Moment,
        image: Image,
        gravity: GravitySource,
        fix: Fix | None,
    ) -> Prior:
        """Return what is known of the pose without the markers."""
        level, tilt_variance = tilt_prior(state, gravity.in_world(state))
        prior = Prior(so3.multiply(level, moment.quat_xyzw), tilt_variance, UNKNOWN_ANGLE)
        placed = isinstance(state, InertialState) and state.placed
        if self._lock.trusted and not placed:  # Only the position is missing.
            heading_variance = state.covariance[HEADING, HEADING]
            prior = prior._replace(heading_variance=max(heading_variance, tilt_variance))
        if fix:
            travel = UNKNOWN_SPEED * (moment.time - fix.time)
            variance = max(fix.variances) + travel**2 + so3.dot(image.lever_arm, image.lever_arm)
            prior = prior._replace(position=fix.position, position_variance=variance + 1e-4)
        return prior

    def _start(self, state: AttitudeState, start: Start, time: float, contradicted: bool) -> None:
        """Set the state to a start, with the uncertainty that it had before its markers."""
        if contradicted and self._lock.trusted:
            self._distrust(state)
        heading_variance = min(start.heading_variance, (2.0 * MAX_HEADING_SIGMA) ** 2)
        state.turn(start.turn)
        state.forget(ATTITUDE, (start.tilt_variance, start.tilt_variance, heading_variance))
        if isinstance(state, InertialState) and start.position is not None:
            state.place(start.position, time, start.position_variance)
        self.mirror = MirrorWatch(len(start.ids) == 1 and heading_variance > MAX_HEADING_SIGMA**2)
        self._lock.handle(Event.ALIGNED if contradicted else Event.FOUND)

    def _distrust(self, state: AttitudeState) -> None:
        """Doubt all that may have misled the estimate, unless a gap in the IMU explains it."""
        if self._lock.reason == Event.GAP_BRIDGED.value:
            return
        state.widen(BIAS, RESTART_BIAS_VARIANCE)
        if isinstance(state, InertialState):
            state.forget_accelerometer()
        for source in self._cameras.values():
            source.gate.forget_noise()
