"""What becomes of the accelerometer: it corrects the tilt, is left out, or levels the estimate."""

from collections import Counter

from ..geometry import so3
from ..geometry.so3 import Floats, Quaternion
from .evidence import ATTITUDE, BIAS, SourceRecord
from .gains import RICCATI, Gain
from .inertial_state import InertialState
from .lock import Event, Lock
from .marker_fusion import RESTART_BIAS_VARIANCE
from .sources import gravity_gate
from .sources.acceleration import ModestAcceleration
from .sources.gravity import GravitySource
from .sources.gravity_smoothing import Smoothed
from .sources.rest import RestSource
from .state import ROUGH_VARIANCE, UNKNOWN_ANGLE, AttitudeState


class GravityFusion:
    """`source` smooths and judges the samples. A rig at rest also shows the gyro's bias."""

    def __init__(
        self, bias: Floats, lock: Lock, records: dict[str, SourceRecord], events: Counter[str]
    ) -> None:
        self._lock, self._events = lock, events
        self._rest = RestSource(records.setdefault("rest", SourceRecord("rad/s")), bias)
        self._record = records.setdefault("gravity", SourceRecord("rad"))
        self._acceleration = ModestAcceleration()
        self.forget()

    def forget(self) -> None:
        """Start the smoothing afresh, since the gyro frame that it works in has slipped."""
        self.source = GravitySource(self._record, self._events)

    def level(self, state: AttitudeState, turn: Quaternion, event: Event) -> None:
        """Take the tilt from gravity alone; the heading and the position are then unknown."""
        state.turn(turn)
        state.forget(ATTITUDE, (ROUGH_VARIANCE, ROUGH_VARIANCE, UNKNOWN_ANGLE))
        state.widen(BIAS, RESTART_BIAS_VARIANCE * self._lock.trusted)
        if isinstance(state, InertialState):
            state.lose_position()
        self._lock.handle(event)
        state.refresh()

    def step(
        self, state: AttitudeState, dt: float, gain: Gain, compensate: bool, held: bool
    ) -> None:
        """Use what was smoothed over the last `dt` seconds.

        `compensate` takes the rig's acceleration from the given positions. Where markers or
        positions have `held` the inertial filter's velocity, its prediction has used the samples.
        """
        source = self.source
        if not (source.smooth(state, compensate) and source.pair and self._lock.has_attitude):
            return
        observed = self._lock.heading_observed(state.strapdown.times[-1])
        if not observed and (rest := self._rest.step(state, *source.smoother.newest)):
            state.correct(rest, RICCATI)
        if held and isinstance(state, InertialState):
            source.judge(state, source.pair)
            source.note_inertial_use(state, source.pair)
            state.correct(self._acceleration.evidence(state, *source.smoother.newest), RICCATI)
        elif self._admit(state, source.pair, observed):
            # The paper's law needs a second direction; without one this is a Riccati tilt filter.
            self.correct(state, dt, gain if observed else RICCATI)

    def correct(self, state: AttitudeState, dt: float, gain: Gain) -> None:
        """Correct with the source's newest pair, which stands for `dt` seconds."""
        source, pair = self.source, self.source.pair
        if pair is None:
            return
        if isinstance(state, InertialState):
            source.note_inertial_use(state, pair)
            state.correct(source.modest_speed(state, dt), RICCATI)
        else:
            moves = "tilt" if gain is RICCATI and not self._lock.trusted else "all"
            state.correct(source.direction(state, state.strapdown.settings, pair, dt, moves), gain)

    def _admit(self, state: AttitudeState, pair: Smoothed, heading_observed: bool) -> bool:
        """Gate gravity; if it keeps contradicting the estimate and no marker objects, level."""
        source, settings = self.source, state.strapdown.settings
        verdict = source.judge(state, pair)
        if verdict == gravity_gate.OVERRULE and not heading_observed:
            if not settings.reinitialize:
                return True
            measured = so3.rotate(state.frame_at(pair.integrals), pair.measured)
            self.level(state, so3.between(measured, pair.reference), Event.OVERRULED)
            source.gate = gravity_gate.GravityGate()
            return False
        if verdict == gravity_gate.ADMIT or not settings.reject_outliers:
            return True
        source.reject(state.strapdown.times[-1], verdict)
        if verdict == gravity_gate.ACCELERATION and isinstance(state, InertialState):
            state.forget_velocity()  # It is no modest speed that a steady push leads to.
        return False
