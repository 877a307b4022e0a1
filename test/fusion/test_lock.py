"""The lock by itself, with no filter."""

from math import radians

import pytest

from so3_observer.fusion.lock import (
    SUSPECT_PATIENCE,
    TRANSITIONS,
    Agreement,
    Event,
    Lock,
    Rival,
    Status,
)
from so3_observer.fusion.tuning import PATIENCE

GOOD = Agreement(seen=3, fitting=3)
PLAIN = Rival(votes=3, present_votes=0, angle=radians(40))


def locked():
    lock = Lock()
    lock.handle(Event.FOUND)
    for time in (0.0, 0.1, 0.2, 5.0):
        lock.note(time, GOOD)
    assert lock.state is Status.LOCKED
    return lock


def test_the_usual_way_up_says_why_at_each_step():
    lock, seen = Lock(), []
    for step in (Event.LEVELLED, Event.FOUND, 0.0, 0.1, 0.2, 3.0, 4.3):
        lock.handle(step) if isinstance(step, Event) else lock.note(step, GOOD)
        seen.append(lock.state.name)
    assert seen == ["TILT_ONLY", *["PROVISIONAL"] * 3, *["SETTLING"] * 2, "LOCKED"]
    assert str(lock) == "locked (the bias is known)" and not lock.warnings


@pytest.mark.parametrize("state", Status)
def test_every_state_can_be_reached_and_can_reach_the_lock(state):
    assert state is Status.NO_ATTITUDE or state in TRANSITIONS.values()
    reached = {state}
    for _ in Status:
        reached |= {target for (start, _), target in TRANSITIONS.items() if start in reached}
    assert Status.LOCKED in reached


@pytest.mark.parametrize("doubtful", [Agreement(4, 2), GOOD._replace(heading_sigma=radians(30))])
def test_half_the_markers_or_a_vague_heading_confirm_nothing(doubtful):
    lock = Lock()
    lock.handle(Event.FOUND)
    for step in range(50):
        lock.note(0.1 * step, doubtful)
    assert not lock.trusted and lock.yields_to(PLAIN)


def test_a_marker_overhead_does_not_observe_the_heading():
    lock = locked()
    lock.note(9.0, Agreement(1, 1, shows_heading=False))
    assert lock.heading_observed(5.5) and not lock.heading_observed(9.0)


def contradicted(lock, images, rate=10.0, start=6.0, seen=3):
    for image in range(images):
        lock.contest(start + image / rate, seen, 0)
    return lock


@pytest.mark.parametrize(
    ("rival", "patience"),
    [
        (PLAIN, PATIENCE),
        (PLAIN._replace(votes=1), 2 * PATIENCE),
        (PLAIN._replace(angle=radians(3)), 2 * PATIENCE),
        (PLAIN._replace(votes=1, lone_suspect=True), SUSPECT_PATIENCE),
    ],
)
def test_a_trusted_estimate_holds_out_and_then_gives_way(rival, patience):
    assert not contradicted(locked(), patience - 1).yields_to(rival)
    lock = contradicted(locked(), 2 * patience)
    assert lock.yields_to(rival) and not lock.yields_to(rival._replace(present_votes=3))
    lock.handle(Event.ALIGNED)
    assert lock.state is Status.PROVISIONAL and lock.warnings["restart"] == 1


def test_time_alone_is_no_evidence():
    lock = contradicted(locked(), 1000, rate=0.4, seen=1)
    assert not lock.yields_to(PLAIN._replace(votes=1)) and not lock.gives_up(3000.0, 0, False)
    assert contradicted(locked(), 40, rate=1.0, seen=1).yields_to(PLAIN._replace(votes=1))


def test_a_fast_camera_is_no_more_evidence():
    assert not contradicted(locked(), 100, rate=240.0).yields_to(PLAIN)


def test_one_agreeing_image_ends_a_contest():
    lock = contradicted(locked(), PATIENCE - 1)
    assert not lock.contest(6.95, 3, 3)
    assert not contradicted(lock, PATIENCE - 1, start=7.0).yields_to(PLAIN)


def test_an_estimate_that_no_marker_supports_is_given_up():
    assert not contradicted(locked(), PATIENCE).gives_up(7.0, 0, False)
    lock = contradicted(locked(), 3 * PATIENCE)
    assert lock.gives_up(9.0, 0, False) and not lock.gives_up(9.0, 0, lone_suspect=True)


def test_a_gap_keeps_the_trust_and_missed_motion_ends_it():
    lock = locked()
    lock.handle(Event.GAP_BRIDGED)
    assert lock.state is Status.SETTLING and lock.trusted
    lock.handle(Event.MOTION_MISSED)
    assert lock.state is Status.LOST and lock.in_world and not lock.heading_observed(5.0)
    lock.handle(Event.SETTLED)
    assert lock.state is Status.LOST
