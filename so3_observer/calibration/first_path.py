"""The first guess of the path and the landmarks, with an IMU. The frame is level.

Attitudes come first, from the gyro, gravity and the rough poses (rotation averaging). With those
held, the positions are a linear problem. Neither step has the local minima of the whole fit.
"""

from collections.abc import Callable, Iterator
from copy import copy
from math import pi
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..geometry import batch, so3
from ..geometry.batch import Array
from ..parameters.filter_settings import FilterSettings
from .least_squares import FREE, HELD, Prior, Problem, Slope, State, Term
from .motion_terms import ImuIncrements, ModestSpeed, RandomWalk, Standstill, Wheels, identities
from .path import Path
from .rough_poses import LEAST_SIGMA, RoughPoses
from .views import groups

VISIT = 4.0  # s in which a poorly known bias turns the gyro's frame by little
LEVELLING = 1.5  # s over which the accelerometer is smoothed
ACCELERATION = 1.5  # m/s^2 of the rig's own, which blur gravity
AGREEING = 0.2  # rad
MAX_VOTERS = 60
GYRO_LEVEL, FORCE_LEVEL = 3.0, 8.0  # their noise is taken so much larger, for what is still unknown
HEADINGS = 8  # of a mounting, tried about an axis that turning does not show
ITERATIONS = 6


class _Gravity(Term):
    convex = True

    def __init__(self, path: Path) -> None:
        super().__init__(path.times[:-1], np.zeros(2, int), [ACCELERATION], None)
        self._path = path

    def evaluate(self, state: State) -> Iterator[Any]:
        times = self._path.times
        forces = self._path.increments(state, times[:-1], times[1:]).velocity
        forces = batch.rotate(state["node.attitude"][:-1], forces / np.diff(times)[:, None])
        yield forces[:, :2]
        upright = batch.hat(np.array((0.0, 0.0, so3.GRAVITY)))[:2]
        yield Slope("node.attitude", np.arange(len(forces)), np.tile(-upright, (len(forces), 1, 1)))


class _Rough(Term):
    """`owners` has each pose's row among the landmarks."""

    convex = True

    def __init__(self, path: Path, state: State, poses: RoughPoses, owners: Array) -> None:
        times = poses.times + state["camera.offset"][poses.cameras, 0]
        super().__init__(times, np.zeros(3, int), [1.0], None)
        self._path, self._nodes, self._poses, self.owners = path, path.nearest(times), poses, owners


class _Orientations(_Rough):
    """Each pose counts with the better of its two orientations, unless `choices` fixes which."""

    choices: Array = None

    def scales(self) -> Array:
        return np.ones(3) / self._poses.sigmas[:, None]

    def _in_world(self, state: State) -> Array:
        """Return both R_world_landmark."""
        quats = self._path.at(state, self._nodes, self.times).quats
        cameras = batch.multiply(quats, state["camera.rotation"][self._poses.cameras])
        return batch.multiply(cameras[:, None], self._poses.quats)

    def choose(self, state: State) -> Array:
        misses = (self._misses(state) ** 2).sum(axis=2) / self._poses.sigmas[:, None] ** 2
        return (misses + self._poses.penalties).argmin(axis=1)

    def vote(self, state: State) -> Array:
        """Return the orientation of each landmark that its poses support most."""
        both, poses, found = self._in_world(state), self._poses, []
        odds = np.exp(-0.5 * poses.penalties) + 0.01
        if self.choices is not None:
            odds = np.eye(2)[self.choices]
        weights = odds / odds.sum(axis=1, keepdims=True) / poses.sigmas[:, None] ** 2
        for rows in groups(self.owners):
            rows = rows[:: len(rows) // MAX_VOTERS + 1]
            quats = both[rows].reshape(-1, 4)
            support = np.exp(-4.0 * (1.0 - (quats @ quats.T) ** 2) / AGREEING**2)
            found.append(quats[(support @ weights[rows].ravel()).argmax()])
        return np.array(found)

    def evaluate(self, state: State) -> Iterator[Any]:
        choices = self.choose(state) if self.choices is None else self.choices
        yield self._misses(state)[np.arange(len(choices)), choices]
        eye = identities(len(choices), 3)
        yield Slope("node.attitude", self._nodes, eye)
        yield Slope("landmark.attitude", self.owners, -eye)

    def _misses(self, state: State) -> Array:
        both = self._in_world(state)
        back = batch.inverse(state["landmark.attitude"][self.owners])
        return batch.log(batch.multiply(both, back[:, None]))


class _Places(_Rough):
    def scales(self) -> Array:
        distances = np.linalg.norm(self._poses.seen_at, axis=1, keepdims=True)
        return np.ones(3) / (LEAST_SIGMA * (1.0 + distances))

    def evaluate(self, state: State) -> Iterator[Any]:
        poses, at = self._poses, self._path.at(state, self._nodes, self.times)
        seen = batch.rotate(state["camera.rotation"][poses.cameras], poses.seen_at)
        seen = at.positions + batch.rotate(
            at.quats, seen + state["camera.lever_arm"][poses.cameras]
        )
        points = batch.rotate(state["landmark.attitude"][self.owners], poses.points)
        yield seen - points - state["landmark.position"][self.owners]
        eye = identities(len(seen), 3)
        yield Slope("node.position", self._nodes, eye)
        yield Slope("node.velocity", self._nodes, eye * at.spans[:, None, None])
        yield Slope("landmark.position", self.owners, -eye)


class FirstPath:
    """`landmarks` are the ids of the rows of the state's landmark.attitude and .position."""

    def __init__(
        self,
        path: Path,
        poses: RoughPoses,
        wheels: Wheels | None,
        settings: FilterSettings,
        tick: Callable[[], object],
    ) -> None:
        self._path, self._poses, self._wheels = path, poses, wheels
        self._settings, self._tick = settings, tick
        self.landmarks, self._owners = np.unique(poses.landmarks, return_inverse=True)

    def find(self, state: State, free_axis: Array | None) -> State:
        state = self._attitudes(state | {"node.attitude": self._levelled(state)})
        state["landmark.position"] = np.zeros((len(self.landmarks), 3))
        if free_axis is None:
            return self._positions(state)[1]
        # The rig has turned about one axis only, so its travel tells which way the camera looks.
        in_world = batch.unit(batch.rotate(state["node.attitude"], free_axis).mean(axis=0))
        trials = [
            state
            | {
                name: batch.multiply(batch.exp(2.0 * pi * step / HEADINGS * axis), state[name])
                for name, axis in (("camera.rotation", free_axis), ("landmark.attitude", in_world))
            }
            for step in range(HEADINGS)
        ]
        return min(map(self._positions, trials), key=lambda outcome: outcome[0])[1]

    def _levelled(self, state: State) -> Array:
        """Return the gyro's attitudes, each tilted so that the smoothed force points up."""
        path, times = self._path, self._path.times
        by_gyro = path.gyro_attitudes(state, times)
        ups = batch.rotate(by_gyro[:-1], path.increments(state, times[:-1], times[1:]).velocity)
        ups = gaussian_filter1d(ups, LEVELLING / np.diff(times).mean(), axis=0, mode="nearest")
        turns = [so3.IDENTITY]
        for up in [*ups.tolist(), ups[-1].tolist()]:
            turn = so3.between(so3.unit(so3.rotate(turns[-1], up)), (0.0, 0.0, 1.0))
            turns.append(so3.multiply(turn, turns[-1]))
        return batch.multiply(np.array(turns[1:]), by_gyro)

    def _attitudes(self, state: State) -> State:
        """First each visit of a landmark stands alone, which gives the bias. Then loops close."""
        path, poses = self._path, self._poses
        gyro = ImuIncrements(path, self._settings)
        gyro.levels, gyro.least = np.array((GYRO_LEVEL, np.inf)), None
        terms = [gyro, _Gravity(path)]
        terms += [RandomWalk(path, "stretch.gyro_bias", 3, self._settings.bias_noise)]
        terms += [Standstill(path, self._wheels.standing)] if self._wheels else []
        visits = np.unique(poses.times // VISIT + 1e6 * self._owners, return_inverse=True)[1]
        choices = None
        for owners, closing in ((visits, False), (self._owners, True), (self._owners, False)):
            seen = _Orientations(path, state, poses, owners)
            if closing or choices is None:
                seen.choices = choices
                state = state | {"landmark.attitude": seen.vote(state)}
            priors = _free(state, "node.attitude", "landmark.attitude", "stretch.gyro_bias")
            priors["node.attitude"].sigma[0, 2] = HELD
            state = Problem(priors, [*terms, seen]).solve(state, ITERATIONS, self._tick)
            choices = seen.choose(state)
        return state

    def _positions(self, state: State) -> tuple[float, State]:
        path, imu = self._path, ImuIncrements(self._path, self._settings)
        imu.levels, imu.least = np.array((np.inf, FORCE_LEVEL)), None
        terms = [imu, _Places(path, state, self._poses, self._owners)]
        terms += [ModestSpeed(path, np.arange(len(path.times)))]
        if self._wheels:
            terms.append(wheels := copy(self._wheels))
            wheels.convex, wheels.least = True, None
        priors = _free(state, "node.position", "node.velocity", "landmark.position")
        priors["node.position"].sigma[0] = HELD
        problem = Problem(priors, terms)
        state = problem.solve(state, 2 * ITERATIONS, self._tick)
        return problem.cost(state), state


def _free(state: State, *names: str) -> dict[str, Prior]:
    return {name: Prior(state[name], np.full((len(state[name]), 3), FREE)) for name in names}
