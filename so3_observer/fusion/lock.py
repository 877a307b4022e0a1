"""The lock's states, and its decisions on markers. It counts evidence, not elapsed time.

It holds no estimate. The filter tells it what happened and asks it what to do, and `recovery` does
that to the state.
"""

from collections import Counter
from enum import Enum
from math import exp, inf
from typing import NamedTuple

from .tuning import CONFIRMATIONS, EVIDENCE_MEMORY, LARGE_ANGLE, PATIENCE, STEP, TIMEOUT

MIN_SETTLING = 4.0  # s; the bias needs some motion to show on every axis
SETTLED_BIAS_SIGMA = 0.003  # rad/s; what is left is small enough for the constant gains
SUSPECT_PATIENCE = 200  # in place of PATIENCE, against a lone marker that has been wrong before


class Status(Enum):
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
    UNSUPPORTED = "no marker agreed with the estimate"
    MISPLACED = "the given positions contradicted the map"
    DRIFTED = "the estimate drifted too far without markers"
    DIVERGED = "no sound IMU explains the markers"


_TRUSTED = (Status.SETTLING, Status.LOCKED)
_ANCHORED = (Status.PROVISIONAL, *_TRUSTED)

TRANSITIONS: dict[tuple[Status, Event], Status] = {
    (state, event): target
    for states, event, target in (
        ((Status.NO_ATTITUDE,), Event.LEVELLED, Status.TILT_ONLY),
        ((Status.TILT_ONLY,), Event.NORTH_FOUND, Status.MAGNETIC),
        (tuple(Status), Event.GUESSED, Status.PROVISIONAL),
        (tuple(Status), Event.FOUND, Status.PROVISIONAL),
        (tuple(Status), Event.ALIGNED, Status.PROVISIONAL),
        ((Status.PROVISIONAL, Status.LOST), Event.CONFIRMED, Status.SETTLING),
        ((Status.SETTLING,), Event.SETTLED, Status.LOCKED),
        (_TRUSTED, Event.GAP_BRIDGED, Status.SETTLING),
        (_ANCHORED, Event.MOTION_MISSED, Status.LOST),
        (_ANCHORED, Event.OVERRULED, Status.LOST),
        ((Status.MAGNETIC,), Event.MOTION_MISSED, Status.TILT_ONLY),
        ((Status.MAGNETIC,), Event.OVERRULED, Status.TILT_ONLY),
        (_TRUSTED, Event.UNSUPPORTED, Status.LOST),
        (_ANCHORED, Event.MISPLACED, Status.LOST),
        (_ANCHORED, Event.DIVERGED, Status.LOST),
        (_TRUSTED, Event.DRIFTED, Status.LOST),
    )
    for state in states
}
"""An event that is not listed for a state changes nothing."""

_WARNINGS = {Event.ALIGNED: "restart", Event.OVERRULED: "restart", Event.UNSUPPORTED: "gate_opened"}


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
    insistent: bool = False  # whether image after image has given it, and none the estimate


class Lock:
    """Attributes that follow from `state`:

    has_attitude: whether there is an estimate at all.
    in_world: whether markers, or the caller, have ever tied the heading to the world frame.
    trusted: whether the estimate is sure enough to call a marker wrong.
    settled: whether the bias is known as well.
    """

    def __init__(self, warnings: Counter[str] | None = None) -> None:
        self._enter(Status.NO_ATTITUDE, "just started")
        self.warnings = Counter() if warnings is None else warnings
        self._confirmations = 0
        self._contradictions = 0.0
        self._settling_since = inf
        self.level = False  # whether a direction has confirmed the tilt
        self.after_gap = False  # whether a gap in the IMU is the last thing that happened to it
        self.after_restart = False  # likewise, a restart that no markers have confirmed
        self.marker_time = -inf  # of the last image that had a marker in agreement
        self.position_time = self.velocity_time = -inf  # when a source last measured each
        self.slip_time = -inf  # when the source of the velocity last disagreed with the IMU
        self._heading_time = self._search_time = -inf

    def __str__(self) -> str:
        return f"{self.state.value} ({self.reason})"

    def _enter(self, state: Status, reason: str) -> None:
        self.state, self.reason = state, reason
        self.has_attitude = state is not Status.NO_ATTITUDE
        self.in_world = state is Status.LOST or state in _ANCHORED
        self.trusted = state in _TRUSTED
        self.settled = state is Status.LOCKED

    def forget_times(self) -> None:
        self.marker_time = self.position_time = self.velocity_time = -inf

    def heading_observed(self, time: float) -> bool:
        return time - self._heading_time < TIMEOUT

    @property
    def heading_known(self) -> bool:
        return self.in_world or self.state is Status.MAGNETIC

    def handle(self, event: Event) -> None:
        target = TRANSITIONS.get((self.state, event))
        if target is None:
            return
        if self.trusted and event in _WARNINGS:
            self.warnings[_WARNINGS[event]] += 1
        self._enter(target, event.value)
        self.after_gap, self.after_restart = event is Event.GAP_BRIDGED, event is Event.ALIGNED
        self._confirmations, self._settling_since = 0, inf
        if not self.trusted:
            self._contradictions, self._heading_time = 0.0, -inf

    def contest(self, time: float, seen: int, fitting: int) -> bool:
        """Note an image before it is used; return whether to search it for a better start.

        Each image that is searched is one piece of evidence against the estimate.
        """
        if 2 * fitting > seen and self.in_world:
            self._contradictions = 0.0
            return False
        if (elapsed := abs(time - self._search_time)) < STEP:
            return False
        self._contradictions = 1.0 + self._contradictions * exp(-elapsed / EVIDENCE_MEMORY)
        self._search_time = time
        return True

    def yields_to(self, rival: Rival, comparable: bool = True) -> bool:
        """Return whether to start again from a rival. A trusted estimate holds out for a while.

        An estimate with no heading, or no position, is not `comparable` with markers at all.
        """
        if not comparable:
            return not rival.lone_suspect
        if rival.votes <= rival.present_votes:
            return False
        return not self.trusted or rival.insistent or self._is_outvoted(rival)

    def gives_up(self, time: float, fitting: int, lone_suspect: bool) -> bool:
        """Return whether to stop trusting an estimate that no marker agrees with any more."""
        outvoted = self._is_outvoted(Rival(1, 0, 0.0, lone_suspect)) and not fitting
        return outvoted and self.trusted and not self.heading_observed(time)

    def _is_outvoted(self, rival: Rival) -> bool:
        """A single marker, or a small disagreement, takes twice the evidence."""
        plain = rival.votes > 1 and rival.angle > LARGE_ANGLE
        needed = SUSPECT_PATIENCE if rival.lone_suspect else PATIENCE * (1 if plain else 2)
        return self._contradictions >= needed

    def note(self, time: float, agreement: Agreement) -> None:
        """Note an image after it was used."""
        if not agreement.fitting:
            return
        self.level, self.marker_time = True, max(self.marker_time, time)
        if agreement.shows_heading:
            self._heading_time = max(self._heading_time, time)
        if not self.trusted:
            majority = 2 * agreement.fitting > agreement.seen
            self._confirmations += majority and agreement.heading_sigma < LARGE_ANGLE
            if self._confirmations > CONFIRMATIONS:
                self.handle(Event.CONFIRMED)
        if self.state is Status.SETTLING:
            self._settling_since = min(self._settling_since, time)
            long_enough = time - self._settling_since >= MIN_SETTLING
            if long_enough and agreement.bias_sigma < SETTLED_BIAS_SIGMA:
                self.handle(Event.SETTLED)
