"""The lock by itself, with no filter."""

from math import radians

import pytest

from so3_observer.fusion import lock as rules
from so3_observer.fusion.lock import TRANSITIONS, Agreement, Event, Lock, Rival, State

GOOD = Agreement(seen=3, fitting=3)
PLAIN = Rival(votes=3, present_votes=0, angle=radians(40))


def locked():
    lock = Lock()
    lock.handle(Event.FOUND)
    for time in (0.0, 0.1, 0.2, 5.0):
        lock.note(time, GOOD)
    assert lock.state is State.LOCKED
    return lock


def test_the_usual_way_up_says_why_at_each_step():
    lock, seen = Lock(), []
    for step in (Event.LEVELLED, Event.FOUND, 0.0, 0.1, 0.2, 3.0, 4.3):
        lock.handle(step) if isinstance(step, Event) else lock.note(step, GOOD)
        seen.append(lock.state.name)
    assert seen == ["TILT_ONLY", *["PROVISIONAL"] * 3, *["SETTLING"] * 2, "LOCKED"]
    assert str(lock) == "locked (the bias is known)" and not lock.warnings


@pytest.mark.parametrize("state", State)
def test_every_state_can_be_reached_and_can_reach_the_lock(state):
    assert state is State.NO_ATTITUDE or state in TRANSITIONS.values()
    reached = {state}
    for _ in State:
        reached |= {target for (start, _), target in TRANSITIONS.items() if start in reached}
    assert State.LOCKED in reached


@pytest.mark.parametrize("doubtful", [Agreement(4, 2), GOOD._replace(heading_sigma=radians(30))])
def test_half_the_markers_or_a_vague_heading_confirm_nothing(doubtful):
    lock = Lock()
    lock.handle(Event.FOUND)
    for step in range(50):
        lock.note(0.1 * step, doubtful)
    assert not lock.trusted and lock.yields_to(5.0, PLAIN)


def test_a_marker_overhead_does_not_observe_the_heading():
    lock = locked()
    lock.note(9.0, Agreement(1, 1, shows_heading=False))
    assert lock.heading_observed(5.5) and not lock.heading_observed(9.0)


@pytest.mark.parametrize(
    ("rival", "patience"),
    [
        (PLAIN, rules.PATIENCE),
        (PLAIN._replace(votes=1), rules.LONE_PATIENCE),
        (PLAIN._replace(angle=radians(3)), rules.LONE_PATIENCE),
        (PLAIN._replace(votes=1, lone_suspect=True), rules.SUSPECT_PATIENCE),
    ],
)
def test_a_trusted_estimate_holds_out_and_then_gives_way(rival, patience):
    lock = locked()
    assert lock.contest(6.0, 3, 0)
    assert not lock.yields_to(5.9 + patience, rival) and lock.yields_to(6.1 + patience, rival)
    assert not lock.yields_to(99.0, rival._replace(present_votes=3))
    lock.handle(Event.ALIGNED)
    assert lock.state is State.PROVISIONAL and lock.warnings["restart"] == 1


def test_one_agreeing_image_ends_a_contest():
    lock = locked()
    lock.contest(6.0, 3, 0)
    assert not lock.contest(6.9, 3, 3)
    lock.contest(7.0, 3, 0)
    assert not lock.yields_to(7.5, PLAIN)


def test_an_estimate_that_no_marker_supports_is_given_up():
    lock = locked()
    lock.contest(6.0, 2, 0)
    assert not lock.gives_up(7.0, 0, False) and lock.gives_up(8.5, 0, False)
    assert not lock.gives_up(8.5, 0, lone_suspect=True)


def test_a_gap_keeps_the_trust_and_missed_motion_ends_it():
    lock = locked()
    lock.handle(Event.GAP_BRIDGED)
    assert lock.state is State.SETTLING and lock.trusted
    lock.handle(Event.MOTION_MISSED)
    assert lock.state is State.LOST and lock.in_world and not lock.heading_observed(5.0)
    lock.handle(Event.SETTLED)
    assert lock.state is State.LOST
