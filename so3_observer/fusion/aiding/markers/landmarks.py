"""The errors of the map as states: a marker is as wrong in one image as in the next.

Only the markers that were seen last have a block, so the cost does not grow with the map.
"""

from dataclasses import dataclass, field
from math import radians

import numpy as np

from ....geometry.batch import Array
from ....geometry.so3 import Floats
from ...filter.blocks import Block
from ...filter.measurement import Measurement
from ...filter.records import NOISE_MEMORY
from ...motion.state import State
from ...tuning import DECISIVE
from .views import MAX_VIEWS, MarkerFrame, MarkerView

MARKER_ANGLE_SIGMA = radians(1.0)  # where the map states none: paper on a wall
DEFAULT_WEIGHT = 3.0  # measured errors of the map that the default sigmas count for


@dataclass
class Tracked:
    block: Block  # its position's error, and with corners its orientation's, world frame
    defaults: Array  # its variances at a level of 1; None if the map states its sigma, or is wrong
    jumps: dict[Block, Array] = field(default_factory=dict)  # in `block`, each with its axes
    has_jumped: bool = False  # whether a jump has been accepted since it joined the state


class Landmarks:
    """`levels` multiply the default variances of a position and of an orientation.

    They follow what the markers' corrections show, so a good map comes to be trusted as such.
    `moved` has the markers that were shown to be elsewhere. The other two attributes are for a map
    that is updated: `applied` has the part of each correction that the map holds already, and
    `tentative` the markers that have yet to prove that they stand still.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._tracked: dict[int, Tracked] = {}  # the one that was seen last comes last
        self._free: dict[int, Block] = {}  # kept after they leave the state
        self.moved: set[int] = set()
        self.applied: dict[int, Array] = {}
        self.tentative: set[int] = set()
        self._reset_levels()

    def forget(self) -> None:
        for item in self._tracked.values():
            self._state.discard(item.block)
        self._tracked.clear()
        self._free = {id_: block for id_, block in self._free.items() if id_ in self.moved}
        self._reset_levels()

    def _reset_levels(self) -> None:
        self.levels = np.ones(2)
        self._earlier = np.zeros((2, 2))  # `_evidence` of the markers that have left the state

    def blocks(self, frame: MarkerFrame) -> list[Block | None]:
        """Return each view's block. In a crowd, those that find no room have none."""
        tracked, views = self._tracked, frame.views
        new = list({view.id: view for view in views if view.id not in tracked}.values())
        for view in views:
            if view.id in tracked:
                tracked[view.id] = tracked.pop(view.id)
        if new:
            in_view = {view.id for view in views}
            spacing = -(-len(new) // MAX_VIEWS)  # A crowd is sampled evenly.
            for view in new[::spacing]:
                if self._make_room(6 if view.corner_rays else 3, in_view):
                    tracked[view.id] = self._track(view, frame)
        return [tracked[view.id].block if view.id in tracked else None for view in views]

    def add_jump(self, marker_id: int, jump: Block, axes: Array) -> None:
        """Add a block for how far a marker has moved since it was last seen, in those axes."""
        state, item = self._state, self._tracked[marker_id]
        state.add_disturbance(jump, state.identity[:, item.block.span].dot(axes))
        item.jumps = {old: own for old, own in item.jumps.items() if old in state} | {jump: axes}

    def set_free(self, marker_id: int) -> None:
        """A marker that may have moved says nothing of the map's quality."""
        if item := self._tracked.get(marker_id):
            item.defaults, item.has_jumped, self._free[marker_id] = None, True, item.block

    def is_free(self, marker_id: int) -> bool:
        return marker_id in self._free

    def may_wander(self, marker_id: int) -> bool:
        """Return whether a jump that did not happen may be marginalised, and not set to zero.

        That leaves a random walk of 1 mm a pass in the marker. Under a default prior it must not,
        or after hours `relevel` would take out more of that prior than is left.
        """
        item = self._tracked.get(marker_id)
        return not item or item.defaults is None

    def displacement(self, marker_id: int, change: Floats = ()) -> tuple[float, float]:
        """Return how far a free marker is from the map's pose, or a `change` of it, in m and rad.

        Each is zero if the map's own sigma explains it.
        """
        block, sizes = self._free.get(marker_id) or Block("", 6), []
        for part in (slice(3), slice(3, 6)):
            size = float(np.linalg.norm((change or block.value)[part]))
            sizes.append(size * bool(size**2 > DECISIVE * block.variances[part].max(initial=0.0)))
        return sizes[0], sizes[1]

    def variance(self, view: MarkerView, frame: MarkerFrame) -> float:
        """Return the prior variance of a marker's position, in m^2 on each axis."""
        stated = frame.sigmas.get(view.id)
        return stated[0] ** 2 if stated else frame.default_sigma**2 * float(self.levels[0])

    def relevel(self) -> Measurement | None:
        """Estimate the levels, and return the pseudo-measurement that changes the priors to them.

        This is MacKay's update: the corrections' squares over the number of them that the data has
        determined. A prior is a measurement of zero, so a change of prior is one too.
        """
        state = self._state
        items = [item for item in self._tracked.values() if item.defaults is not None]
        if not items or items[0].block not in state:
            return None
        squares, determined = DEFAULT_WEIGHT + self._earlier + sum(map(self._evidence, items))
        levels = np.clip(squares / determined, 0.5 * self.levels, 2.0 * self.levels)
        change, self.levels = 1.0 / levels - 1.0 / self.levels, levels
        information = np.concatenate(
            [change.repeat(3)[: item.block.size] / item.defaults for item in items]
        )
        columns = np.hsplit(np.eye(len(information)), np.cumsum([i.block.size for i in items[:-1]]))
        jacobians = {item.block: part for item, part in zip(items, columns)}
        for item, part in zip(items, columns):  # The prior is on its place before any jump.
            jacobians |= {jump: -part @ axes for jump, axes in item.jumps.items() if jump in state}
        return Measurement(
            state.at(state.time),
            sum(part.dot(block.value) for block, part in jacobians.items()),
            jacobians,
            1.0 / np.where(information == 0.0, 1e-30, information),
            robust=False,
        )

    def _make_room(self, size: int, in_view: set[int]) -> bool:
        tracked = self._tracked
        while size + sum(item.block.size for item in tracked.values()) > 6 * MAX_VIEWS:
            if (oldest := next(iter(tracked))) in in_view:
                return False
            self._leave(oldest)
        return True

    def _leave(self, marker_id: int) -> None:
        leaving = self._tracked.pop(marker_id)
        if leaving.defaults is not None:
            kept = 1.0 - 1.0 / NOISE_MEMORY
            self._earlier = kept * self._earlier + self._evidence(leaving)
        self._state.discard(leaving.block)

    def _track(self, view: MarkerView, frame: MarkerFrame) -> Tracked:
        stated, size = frame.sigmas.get(view.id), 6 if view.corner_rays else 3
        variances = np.square(stated or (frame.default_sigma, MARKER_ANGLE_SIGMA))
        defaults = None if stated else variances.repeat(3)[:size]
        sigmas = np.sqrt(variances if stated else variances * self.levels).repeat(3)[:size]
        block = Block(f"marker {view.id}", size, sigmas)
        if (earlier := self._free.get(view.id)) and earlier.size == size:
            block, defaults = earlier, None
        self._state.add_with_position(block)
        return Tracked(block, defaults)

    def _evidence(self, item: Tracked) -> Array:
        """Return the sums of squares, and of the shares that are determined, for the two levels."""
        block, evidence = item.block, np.zeros((2, 6))
        priors = item.defaults * self.levels.repeat(3)[: block.size]
        evidence[0, : block.size] = np.square(block.value) / item.defaults
        evidence[1, : block.size] = 1.0 - self._state.marginal(block).diagonal() / priors
        return np.maximum(evidence, 0.0).reshape(2, 2, 3).sum(axis=2)
