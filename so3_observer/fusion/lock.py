"""The lock: the one place that decides to trust the estimate, to doubt it, or to start again.

It holds no estimate. The filter tells it what happened, and asks it what to do.
"""

from collections import Counter
from enum import Enum
from math import inf, radians
from typing import NamedTuple

MARKER_TIMEOUT = 1.0  # s without an agreeing marker, after which the heading counts as unobserved
CONFIRMATIONS = 2  # images that must agree with a start, besides the one that it came from
MAX_TRUSTED_HEADING_SIGMA = radians(10.0)  # beyond it, agreement with a marker proves little
MIN_SETTLING = 4.0  # s; the bias needs some motion to show on every axis
SETTLED_BIAS_SIGMA = 0.003  # rad/s; what is left is small enough for the constant gains
PATIENCE = 1.0  # s for which several markers must outvote the estimate; mocap glitches are shorter
LONE_PATIENCE = 2.0  # s, for a single marker or a small disagreement
SUSPECT_PATIENCE = 30.0  # s, if that marker is already suspect
PLAIN_DISAGREEMENT = radians(10.0)  # no noise or slow drift gives as much
SEARCH_STEP = 0.1  # s between searches for a better start, which take a millisecond or two


class State(Enum):
    NO_ATTITUDE = "no attitude"
    TILT_ONLY = "tilt only"
    MAGNETIC = "heading from the magnetometer"
    PROVISIONAL = "provisional"
    SETTLING = "locked, finding the bias"
    LOCKED = "locked"
    LOST = "lost"


class Event(Enum):
    """Each value is the reason that diagnostics give."""

    LEVELLED = "gravity gave the tilt"
    NORTH_FOUND = "the magnetometer gave the heading"
    GUESSED = "an attitude was given"
    FOUND = "started from the markers"
    ALIGNED = "started again from the markers, which contradicted the estimate"
    CONFIRMED = "later markers agreed"
    SETTLED = "the bias is known"
    GAP_BRIDGED = "the IMU had a gap"
    MOTION_MISSED = "the gyro missed some motion"
    OVERRULED = "gravity contradicted the estimate"
    DESERTED = "no marker agreed with the estimate"
    DRIFTED = "the estimate drifted too far without markers"


_TRUSTED = (State.SETTLING, State.LOCKED)
_ANCHORED = (State.PROVISIONAL, *_TRUSTED)

TRANSITIONS: dict[tuple[State, Event], State] = {
    (state, event): target
    for states, event, target in (
        ((State.NO_ATTITUDE,), Event.LEVELLED, State.TILT_ONLY),
        ((State.TILT_ONLY,), Event.NORTH_FOUND, State.MAGNETIC),
        (tuple(State), Event.GUESSED, State.PROVISIONAL),
        (tuple(State), Event.FOUND, State.PROVISIONAL),
        (tuple(State), Event.ALIGNED, State.PROVISIONAL),
        ((State.PROVISIONAL, State.LOST), Event.CONFIRMED, State.SETTLING),
        ((State.SETTLING,), Event.SETTLED, State.LOCKED),
        (_TRUSTED, Event.GAP_BRIDGED, State.SETTLING),
        (_ANCHORED, Event.MOTION_MISSED, State.LOST),
        (_ANCHORED, Event.OVERRULED, State.LOST),
        ((State.MAGNETIC,), Event.MOTION_MISSED, State.TILT_ONLY),
        ((State.MAGNETIC,), Event.OVERRULED, State.TILT_ONLY),
        (_TRUSTED, Event.DESERTED, State.LOST),
        (_TRUSTED, Event.DRIFTED, State.LOST),
    )
    for state in states
}
"""An event that is not listed for a state changes nothing."""

_WARNINGS = {Event.ALIGNED: "restart", Event.OVERRULED: "restart", Event.DESERTED: "gate_opened"}


class Agreement(NamedTuple):
    """How one image fitted the estimate."""

    seen: int
    fitting: int
    shows_heading: bool = True  # false for a lone centre overhead
    heading_sigma: float = 0.0  # rad, after the correction
    bias_sigma: float = 0.0  # rad/s, likewise


class Rival(NamedTuple):
    """Another estimate, made from the markers alone."""

    votes: int  # markers that agree with it
    present_votes: int  # markers that agree with the present estimate
    angle: float  # rad between the two, as the camera sees it
    lone_suspect: bool = False  # whether it rests on one marker that has been wrong before


class Lock:
    """Attributes that follow from `state`:

    has_attitude: whether there is an estimate at all.
    in_world: whether markers, or the caller, have ever tied the heading to the world frame.
    trusted: whether the estimate is sure enough to call a marker wrong.
    """

    def __init__(self, warnings: Counter[str] | None = None) -> None:
        self._enter(State.NO_ATTITUDE, "just started")
        self.warnings = Counter() if warnings is None else warnings
        self._confirmations = 0
        self._settling_since = self._contested_since = inf
        self._heading_time = self._search_time = -inf

    def __str__(self) -> str:
        return f"{self.state.value} ({self.reason})"

    def _enter(self, state: State, reason: str) -> None:
        self.state, self.reason = state, reason
        self.has_attitude = state is not State.NO_ATTITUDE
        self.in_world = state is State.LOST or state in _ANCHORED
        self.trusted = state in _TRUSTED

    def heading_observed(self, time: float) -> bool:
        return time - self._heading_time < MARKER_TIMEOUT

    def handle(self, event: Event) -> None:
        target = TRANSITIONS.get((self.state, event))
        if target is None:
            return
        if self.trusted and event in _WARNINGS:
            self.warnings[_WARNINGS[event]] += 1
        self._enter(target, event.value)
        self._confirmations, self._settling_since = 0, inf
        if not self.trusted:
            self._contested_since, self._heading_time = inf, -inf

    def contest(self, time: float, seen: int, fitting: int) -> bool:
        """Note an image before it is used; return whether to search it for a better start."""
        if 2 * fitting > seen and self.in_world:
            self._contested_since = inf
            return False
        self._contested_since = min(self._contested_since, time)
        if abs(time - self._search_time) < SEARCH_STEP:
            return False
        self._search_time = time
        return True

    def yields_to(self, time: float, rival: Rival, comparable: bool = True) -> bool:
        """Return whether to start again from a rival. A trusted estimate holds out for a while.

        An estimate with no heading, or no position, is not `comparable` with markers at all.
        """
        if not comparable:
            return not rival.lone_suspect
        if rival.votes <= rival.present_votes:
            return False
        if rival.lone_suspect:
            patience = SUSPECT_PATIENCE
        else:
            plain = rival.votes > 1 and rival.angle > PLAIN_DISAGREEMENT
            patience = PATIENCE if plain else LONE_PATIENCE
        return not self.trusted or time - self._contested_since >= patience

    def gives_up(self, time: float, fitting: int, lone_suspect: bool) -> bool:
        """Return whether to stop trusting an estimate that no marker agrees with any more."""
        patience = SUSPECT_PATIENCE if lone_suspect else LONE_PATIENCE
        deserted = time - self._contested_since > patience and not fitting
        return deserted and self.trusted and not self.heading_observed(time)

    def note(self, time: float, agreement: Agreement) -> None:
        """Note an image after it was used."""
        if not agreement.fitting:
            return
        if agreement.shows_heading:
            self._heading_time = max(self._heading_time, time)
        if not self.trusted:
            majority = 2 * agreement.fitting > agreement.seen
            self._confirmations += majority and agreement.heading_sigma < MAX_TRUSTED_HEADING_SIGMA
            if self._confirmations > CONFIRMATIONS:
                self.handle(Event.CONFIRMED)
        if self.state is State.SETTLING:
            self._settling_since = min(self._settling_since, time)
            long_enough = time - self._settling_since >= MIN_SETTLING
            if long_enough and agreement.bias_sigma < SETTLED_BIAS_SIGMA:
                self.handle(Event.SETTLED)
