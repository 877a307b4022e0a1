"""The landmarks of a map that is updated: EKF-SLAM, with only the last markers in the state.

A marker that leaves the state is parked with its correlations. So a loop that closes corrects the
whole map, and no pass takes a marker's error for a new and independent one.
"""

import numpy as np

from ....geometry import batch
from ....geometry.batch import Array
from ....geometry.so3 import Floats
from ...filter.blocks import Block
from ...filter.parking import Parking
from ...motion.state import State
from ...tuning import DECISIVE
from .landmarks import MARKER_ANGLE_SIGMA, Landmarks, Tracked
from .views import MarkerFrame, MarkerView

GAUGE_SIGMA = 1e-4  # m and rad, of what defines the map's frame; zero would have no inverse


class LearningLandmarks(Landmarks):
    """Attributes:
    kept: the block of each marker, in the state or parked; the one that was tracked last is last.
    added: those that came from `add`, and not from the map.
    origin: a marker whose position and heading define the map's frame. Gravity gives the rest.
    restarts: how often the estimate has proved wrong.
    """

    def __init__(self, state: State) -> None:
        self.kept: dict[int, Block] = {}
        self.added: set[int] = set()
        self.origin: int | None = None
        self._parking = Parking()
        self._neighbours: set[int] = set()  # that have shared the state with an added marker
        super().__init__(state)
        self.restarts = 0

    def forget(self) -> None:
        """Drop the corrections of the given markers, and park the others."""
        self.update_parked()
        for id_ in self.kept.keys() - self.added - self.moved:
            self.remove(id_)
        super().forget()
        self.restarts += 1

    def add(self, marker_id: int, centre: Floats, noise: Array) -> None:
        """Add a marker that was placed from the present pose, whose error it therefore shares."""
        state, block = self._state, Block(f"marker {marker_id}", 6, noise.diagonal() ** 0.5)
        self.remove(marker_id)
        self._make_room(block.size, set())
        turn, shift = state.identity[state.attitude.span], state.identity[state.position.span]
        arm = batch.hat(np.subtract(centre, state.position.value))
        state.add_dependent(block, np.vstack((shift - arm.dot(turn), turn)), noise)
        self.kept[marker_id], self._tracked[marker_id] = block, Tracked(block, None)
        self.added.add(marker_id)
        self.tentative.add(marker_id)

    def remove(self, marker_id: int) -> None:
        if block := self.kept.pop(marker_id, None):
            self._state.discard(block)
            self._parking.drop(block)
        for table in (self._tracked, self._free):
            table.pop(marker_id, None)
        for ids in (self.added, self.moved, self.tentative, self._neighbours):
            ids.discard(marker_id)

    def apply(self, marker_id: int) -> tuple[Array, Array]:
        """Return a marker's correction and its variances, for the map to hold from now on.

        The Jacobians are then taken at the new place. As for the robot in `State.correct`, the
        covariance follows, or the heading of the whole map would seem to show.
        """
        state, block = self._state, self.kept[marker_id]
        correction = np.pad(block.value, (0, 6 - block.size))
        if marker_id in self.added:
            shift = correction[:3] - self.applied.get(marker_id, np.zeros(6))[:3]
            if block in state:
                _transport(state.covariance, block.span, shift)
            if span := self._parking.spans.get(block):
                _transport(self._parking.covariance, span, shift)
        self.applied[marker_id] = correction
        return correction, np.abs(state.marginal(block).diagonal())

    def may_wander(self, marker_id: int) -> bool:
        """Any marker's random walk would let the map's frame drift."""
        return False

    def is_strained(self, marker_id: int, metres: float) -> bool:
        """Return whether a given marker is pulled that far, and further than its sigma allows.

        So a small move shows where no jump is looked for, as in a crowd.
        """
        block = self.kept.get(marker_id)
        if not block or marker_id in self.added or self.is_free(marker_id):
            return False
        variance = block.variances[0] * max(self.levels[0], 1.0)
        return bool(np.square(block.value[:3]).sum() > max(metres**2, DECISIVE * variance))

    def update_parked(self) -> tuple[list[Block], Array]:
        """Bring the parked markers up to date. Return the active ones, and their rows in the state.

        The parked ones are correlated with where an active marker was before any jump.
        """
        state, active, anchors = self._state, [], []
        rows, mean = [np.zeros((0, len(state.identity)))], [np.zeros(0)]
        for item in self._tracked.values():
            active.append(item.block)
            rows.append(state.identity[item.block.span].copy())
            mean.append(np.array(item.block.value))
            if item.has_jumped:
                continue
            anchors += [item.block] * (item.block in self._parking.spans)
            for jump, axes in item.jumps.items():
                if jump in state:
                    rows[-1][:, jump.span] -= axes
                    mean[-1] -= axes.dot(jump.value)
        stacked = np.vstack(rows)
        covariance = stacked.dot(state.covariance).dot(stacked.T)
        self._parking.follow(active, anchors, np.concatenate(mean), covariance)
        return active, stacked

    def _leave(self, marker_id: int) -> None:
        """A given marker far from all added ones leaves for good, so a large map costs nothing."""
        if not self.added.isdisjoint(self._tracked):
            self._neighbours.update(self._tracked)
        if is_kept := marker_id in self._neighbours or self.is_free(marker_id):
            self.update_parked()
        super()._leave(marker_id)
        if not is_kept:
            self.remove(marker_id)

    def _track(self, view: MarkerView, frame: MarkerFrame) -> Tracked:
        if block := self.kept.pop(view.id, None):
            active, rows = self.update_parked()
            gain, noise = self._parking.given(block, active)
            self._state.add_dependent(block, gain.dot(rows), noise)
            item = Tracked(block, None)
        elif view.id == self.origin:
            sigmas = (*[GAUGE_SIGMA] * 3, MARKER_ANGLE_SIGMA, MARKER_ANGLE_SIGMA, GAUGE_SIGMA)
            item = Tracked(Block(f"marker {view.id}", 6, sigmas), None)
            self._state.add(item.block)
        else:
            item = super()._track(view, frame)
        self.kept[view.id] = item.block
        return item


def _transport(covariance: Array, span: slice, shift: Array) -> None:
    """Add to a position's error what its orientation's error makes of a shift."""
    position, turn = slice(span.start, span.start + 3), slice(span.start + 3, span.stop)
    lever = -batch.hat(shift)
    covariance[position] += lever.dot(covariance[turn])
    covariance[:, position] += covariance[:, turn].dot(lever.T)
