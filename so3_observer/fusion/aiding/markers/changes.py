"""Change detection: a marker is not where it was predicted. Has it moved, or did the wheels slip?

Each time that a marker comes into view, the state gains a block for a jump of that marker, and one
for a slip on the way to it. Their priors are so narrow that they change nothing, but the filter
goes on to collect the evidence for them. Their posterior gives a generalised likelihood ratio test
of each (Willsky and Jones), and widening a prior afterwards is one linear update. So the filter
follows the likeliest hypothesis, can take it back, and needs no bank of filters.
"""

from dataclasses import dataclass
from enum import Enum
from math import inf, radians

import numpy as np

from ....geometry import so3
from ....geometry.batch import Array
from ...filter.blocks import Block
from ...filter.measurement import Measurement
from ...filter.update import Innovation, update
from ...lock import Lock
from ...motion.state import State
from ...tuning import CONFIRMATIONS, GATE_SIGMAS, RIVAL_MARGIN, SHORT_MEMORY, STEP
from .landmarks import Landmarks
from .views import MarkerFrame, MarkerView, face_normal

JUMP_SIGMAS = np.repeat((0.5, radians(15.0)), 3)  # m and rad; a sheet is hung again, a rack moved
HARMLESS_SHIFT, HARMLESS_TURN = 0.08, radians(5.0)  # m and rad: a careless tape, or curled paper
MAX_JUMP_SIZE = 3.0  # of those sigmas; a marker that is further off shows a kidnap
DORMANT = 0.002  # of those sigmas, while a jump is taken not to have happened
# The elements that each kind of jump changes. A marker's first lies along its wall.
MARKER_KINDS = np.array(
    [(0,) * 6, (1, 0, 0, 0, 0, 0), (1, 1, 1, 0, 0, 0), (0, 0, 0, 1, 1, 1), (1,) * 6], bool
)
SLIP_KINDS = np.array([(0, 0, 0), (1, 1, 1)], bool)
# Costs in chi-square. Gaussian noise alone exceeds each kind's with a probability under 1%.
RARITY_COST = 6.0  # odds of 1 to 20; it counts twice for a jump that nothing makes likely
AKAIKE_COST = 2.0  # of each element, and of giving up one accepted jump for another
NOTABLE = 0.1  # probability of the rival hypotheses, from which the present one is in doubt
KEPT_JUMPS, MAX_JUMPS = 6, 12  # three passes; more while a case is open
MAX_MARKERS_IN_VIEW = 3  # in a larger crowd, the markers outvote one that has moved


@dataclass(eq=False)
class Jump:
    block: Block
    marker: int  # that may have moved, or that was reached after the slip
    is_slip: bool
    time: float
    is_rare: bool
    kind: int = 0  # the row of `kinds` that the state has accepted
    plausible: bool = False  # whether some hypothesis that fits has it
    decided: bool = False  # whether all of them have it, or another jump of the same marker

    @property
    def kinds(self) -> Array:
        if self.is_slip:
            return SLIP_KINDS
        return MARKER_KINDS if self.block.size == 6 else MARKER_KINDS[:3, :3]

    def costs(self) -> Array:
        """Return minus twice the logarithm of each kind's prior odds."""
        sizes = self.kinds.sum(axis=1)
        return AKAIKE_COST * sizes + RARITY_COST * (1 + self.is_rare) * (sizes > 0)

    def precisions(self) -> Array:
        return np.where(self.kinds, DORMANT**2, 1.0) / self.block.variances


class Outcome(Enum):
    UNCHANGED = "the present hypothesis stands"
    WAITING = "the image suggests a jump, which further ones must confirm"
    SWITCHED = "the state has changed, so the image must be compared again"


class ChangeDetector:
    """Attributes:
    jumps: those that are still being weighed.
    in_doubt: whether rivals of the present hypothesis are notably probable.
    is_certain: whether something has jumped, though it is not decided what.
    spread: 6 x 6; what they add to the covariance of the attitude and the position.
    """

    def __init__(self, state: State, landmarks: Landmarks) -> None:
        self._state, self._landmarks = state, landmarks
        self.jumps: list[Jump] = []
        self.forget()

    def forget(self, is_guessed: bool = False) -> None:
        """A pose that `is_guessed` must not outvote the first markers, so those get no jumps."""
        self._drop(self.jumps)
        self._is_guessed = is_guessed
        self.spread, self.in_doubt, self.is_certain = np.zeros((6, 6)), False, False
        self._seen: dict[int, float] = {}  # when each marker last was
        self._time, self._weighed_time, self._votes = -inf, -inf, 0

    def forget_marker(self, marker_id: int) -> None:
        self._drop([jump for jump in self.jumps if jump.marker == marker_id and not jump.is_slip])
        if not self.jumps:
            self.spread, self.in_doubt, self.is_certain = np.zeros((6, 6)), False, False

    def open_case(self) -> list[Jump]:
        """Return the rival explanations of a jump that was accepted, that one first."""
        rivals = [jump for jump in self.jumps if jump.plausible and not jump.decided]
        rivals.sort(key=lambda jump: not jump.kind)
        return rivals if rivals and rivals[0].kind else []

    def is_outvoted(self) -> bool:
        """Return whether the last markers have all seemed to move.

        Then it is the pose that is wrong, by an error that no jump models, as in the heading.
        """
        landmarks = self._landmarks
        if len(landmarks.moved) <= CONFIRMATIONS:
            return False
        last = sorted(self._seen, key=self._seen.__getitem__)[-CONFIRMATIONS - 1 :]
        return len(last) > CONFIRMATIONS and all(
            id_ in landmarks.moved and landmarks.displacement(id_)[0] > HARMLESS_SHIFT
            for id_ in last
        )

    def begin_first_pass(self, marker_id: int, time: float, lock: Lock) -> None:
        """Prepare for a marker that is about to be placed: it shares a slip, and has not jumped."""
        self._add_slip(marker_id, time, lock)
        self._seen[marker_id] = time

    def begin_passes(self, frame: MarkerFrame, lock: Lock) -> None:
        """Add the jumps for markers that have come into view.

        A slip is likely if the wheels have disagreed with the IMU on the way. A marker's jump is
        likeliest on its first pass, since most markers are moved between two runs.
        """
        time, count = frame.time, len(self.jumps)
        self._add_slip(frame.views[0].id, time, lock)
        if self._is_guessed:
            self._seen |= {view.id: time for view in frame.views}
        for view, landmark in zip(frame.views, self._landmarks.blocks(frame)):
            last, self._seen[view.id] = self._seen.get(view.id, -inf), time
            if landmark and time - last > SHORT_MEMORY and len(frame.views) <= MAX_MARKERS_IN_VIEW:
                size = landmark.size
                block = Block(f"jump of marker {view.id}", size, DORMANT * JUMP_SIGMAS[:size])
                self._landmarks.add_jump(view.id, block, _wall_axes(view)[:size, :size])
                self.jumps.append(Jump(block, view.id, False, time, last > -inf))
        if len(self.jumps) > count or count > MAX_JUMPS:
            old, case = self.jumps[:-KEPT_JUMPS], self.open_case()
            self._drop([item for item in old if item not in case or len(self.jumps) > MAX_JUMPS])
            self._weighed_time = -inf

    def _add_slip(self, marker_id: int, time: float, lock: Lock) -> None:
        self._is_guessed &= not lock.trusted
        if not self._is_guessed and time - self._time > SHORT_MEMORY and self._seen:
            block = Block("slip", 3, DORMANT * JUMP_SIGMAS[:3])
            self._state.add_disturbance(block, self._state.position_jump())
            self.jumps.append(Jump(block, marker_id, True, time, lock.slip_time < self._time))
        self._time = time

    def weigh(self, image: Innovation, variances: Array, passed: bool) -> Outcome:
        """Weigh the hypotheses as if an image, whose rows have those `variances`, had been used.

        `passed` is whether all its markers are within their gates.
        """
        if passed and abs(self._time - self._weighed_time) < STEP:
            return Outcome.UNCHANGED
        self._weighed_time, votes, self._votes = self._time, self._votes, 0
        hypotheses = self._hypotheses()
        costs, fits, poses = self._evaluate(hypotheses, image, variances)
        fits[0] |= passed
        if not fits.any():  # It is a false id, or the robot is somewhere else.
            return Outcome.UNCHANGED
        costs = np.where(fits, costs, inf)
        best = int(costs.argmin())
        if costs[best] >= costs[0] - AKAIKE_COST * hypotheses[0].any():
            best = 0
        elif votes < CONFIRMATIONS and not passed:
            self._votes = votes + 1
            return Outcome.WAITING
        else:
            self._switch(hypotheses[best])
        probabilities = np.exp(-0.5 * (costs - costs.min()))
        probabilities /= probabilities.sum()
        offsets = poses - poses[best]
        self.spread = (offsets.T * probabilities).dot(offsets)
        alike = ((hypotheses > 0) == (hypotheses[best] > 0)).all(axis=1)
        self.in_doubt = probabilities[~alike].sum() > NOTABLE
        self._judge(hypotheses[costs < costs.min() + RIVAL_MARGIN] > 0)
        return Outcome.SWITCHED if best else Outcome.UNCHANGED

    def _judge(self, fitting: Array) -> None:
        """Take the jumps that each of the hypotheses that fit has."""
        for jump, column in zip(self.jumps, fitting.T):
            alike = [(o.marker, o.is_slip) == (jump.marker, jump.is_slip) for o in self.jumps]
            jump.plausible, jump.decided = bool(column.any()), fitting[:, alike].any(axis=1).all()
            if jump.kind and jump.decided and not jump.is_slip:
                self._landmarks.moved.add(jump.marker)
        undecided = [not jump.decided for jump in self.jumps]
        self.is_certain = bool(fitting[:, undecided].any(axis=1).all())

    def _hypotheses(self) -> Array:
        """Return each jump's kind in a row: the present hypothesis first, then its neighbours.

        Those take back none, one or all of the accepted jumps, and then change at most one.
        """
        present = tuple(jump.kind for jump in self.jumps)
        bases = [present, (0,) * len(present)]
        bases += [(*present[:at], 0, *present[at + 1 :]) for at in np.flatnonzero(present)]
        neighbours = [
            (*base[:at], kind, *base[at + 1 :])
            for base in dict.fromkeys(bases)
            for at, jump in enumerate(self.jumps)
            for kind in range(len(jump.kinds))
        ]
        return np.array(list(dict.fromkeys([present, *neighbours])))

    def _evaluate(
        self, hypotheses: Array, image: Innovation, variances: Array
    ) -> tuple[Array, Array, Array]:
        """Return each hypothesis' cost, whether it explains the image, and its change of pose."""
        state, jumps = self._state, self.jumps
        indices = np.r_[(slice(6), *(jump.block.span for jump in jumps))]
        jacobian, residual = image.jacobian, image.measurement.residual
        cross = image.cross[indices].dot(jacobian.T)
        information = np.linalg.inv(jacobian @ image.uncertainty @ jacobian.T + np.diag(variances))
        gain = cross.dot(information)
        covariance = (state.covariance[np.ix_(indices, indices)] - gain.dot(cross.T))[:, 6:]
        mean = np.concatenate([jump.block.value for jump in jumps]) - gain[6:].dot(residual)
        precisions = np.hstack([jump.precisions()[at] for jump, at in zip(jumps, hypotheses.T)])
        added = precisions - precisions[0]
        systems = np.eye(len(mean)) + added[:, :, None] * covariance[6:]
        pulls = np.linalg.solve(systems, (added * mean)[..., None])[..., 0]
        changes = pulls.dot(mean)  # of the chi-square of all the data
        sizes = np.abs(mean - pulls.dot(covariance[6:])) * np.sqrt(precisions)
        misfits = residual.dot(information).dot(residual) + changes
        fits = misfits < 0.5 * GATE_SIGMAS**2 * len(residual)
        fits &= sizes.max(axis=1) < MAX_JUMP_SIZE
        costs = changes + sum(jump.costs()[at] for jump, at in zip(jumps, hypotheses.T))
        return costs, fits, pulls.dot(covariance[:6].T)

    def _switch(self, hypothesis: Array) -> None:
        """Change the priors by pseudo-measurements of zero; a negative variance widens one."""
        state = self._state
        for jump, kind in sorted(zip(self.jumps, hypothesis.tolist()), key=lambda pair: -pair[1]):
            added, jump.kind = jump.precisions()[kind] - jump.precisions()[jump.kind], kind
            if added.any():
                rows = np.eye(jump.block.size)[added != 0.0]
                residual, variances = rows.dot(jump.block.value), 1.0 / rows.dot(added)
                moment, jacobians = state.at(state.time), {jump.block: rows}
                update(state, Measurement(moment, residual, jacobians, variances, robust=False))
                if not jump.is_slip:
                    self._landmarks.set_free(jump.marker)

    def _drop(self, jumps: list[Jump]) -> None:
        for jump in jumps:
            if not (jump.kind or jump.is_slip or self._landmarks.may_wander(jump.marker)):
                self._state.condition(jump.block)
            self._state.discard(jump.block)
        self.jumps = [jump for jump in self.jumps if jump not in jumps]


def _wall_axes(view: MarkerView) -> Array:
    """Return 6 x 6, from a jump's elements to the world's axes. The first is level, in its face."""
    axes = np.eye(6)
    if view.corner_points:
        x, y, _ = face_normal(view)
        axes[:3, :3] = so3.matrix(so3.exp((0.0, 0.0, np.arctan2(x, -y))))
    return axes
