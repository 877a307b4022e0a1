"""Every transition and every Jacobian against finite differences, at seeded random states."""

from contextlib import contextmanager

import numpy as np
import pytest

from so3_observer import FilterSettings, MarkerView
from so3_observer.fusion.aiding.gravity.pseudo_measurements import (
    acceleration_measurement,
    velocity_measurement,
)
from so3_observer.fusion.aiding.gravity.rest import RestDetector
from so3_observer.fusion.aiding.gravity.smoothing import Smoothed
from so3_observer.fusion.aiding.gravity.source import gravity_measurement
from so3_observer.fusion.aiding.magnetometer import heading_measurement
from so3_observer.fusion.aiding.markers import landmarks
from so3_observer.fusion.aiding.markers.calibration import CameraCalibration
from so3_observer.fusion.aiding.markers.predictions import Corners, LinesOfSight
from so3_observer.fusion.aiding.markers.views import MarkerFrame
from so3_observer.fusion.aiding.position import Fix, position_measurement
from so3_observer.fusion.aiding.wheels import Standstill, Travel, WheelSource
from so3_observer.fusion.estimator import Estimator
from so3_observer.fusion.filter.blocks import Block, BlockState
from so3_observer.fusion.filter.update import Innovation
from so3_observer.fusion.motion import station
from so3_observer.fusion.motion.state import State
from so3_observer.fusion.motion.strapdown import Strapdown
from so3_observer.geometry import batch, so3
from so3_observer.geometry.poses import square_corners

pytestmark = pytest.mark.parametrize("seed", range(4))
NOW = 0.5  # s; the state stands here, in a history of 1 s
EPSILON = 1e-6


def random_state(seed, inertial=True):
    random = np.random.default_rng(seed)
    rate, change, push = random.normal(0.0, (0.5, 0.3, 1.0), (3, 3)).T
    bias, quat = tuple(random.normal(0.0, 0.05, 3)), tuple(batch.unit(random.normal(size=4)))
    strapdown = Strapdown(FilterSettings(), bias, 0.0, tuple(rate), quat)
    state = State(strapdown)
    for step in range(1, 201):
        force = so3.rotate(so3.inverse(strapdown.quats[-1]), so3.add(so3.UP_FORCE, push))
        strapdown.append(step / 200, tuple(rate + change * step / 200), force)
    state.estimate_position(inertial)
    state.advance(NOW)
    state.turn(so3.exp((0.0, 0.0, random.uniform(-3.0, 3.0))))
    if inertial:
        state.place(random.normal(size=3).tolist(), NOW, 1.0)
        state.velocity.value = tuple(random.normal(size=3))
        state.reset(state.velocity, 1e-4)
        state.force_bias.value = tuple(random.normal(0.0, 0.05, 3))
    state.refresh()
    return state, random


@contextmanager
def moved(state, error):
    """Add an error to every block for a while."""
    values = [block.value for block in state.blocks]
    BlockState.correct(state, -error)
    yield
    for block, value in zip(state.blocks, values):
        block.value = value


def slopes(state, function):
    columns = []
    for step in EPSILON * state.identity:
        with moved(state, step):
            above = function()
        with moved(state, -step):
            columns.append((above - function()) / (2.0 * EPSILON))
    return np.transpose(columns)


def assert_alike(state, analytic, numeric, share, floor=1e-6):
    """Each block's columns agree to a share of their own size."""
    for block in state.blocks:
        ours, theirs = analytic[:, block.span], numeric[:, block.span]
        assert np.abs(ours - theirs).max() <= share * np.abs(theirs).max() + floor, block


def check(state, measure, share=0.01, floor=1e-6):
    innovation = Innovation(state, measure())
    analytic = innovation.jacobian @ innovation.observation
    assert np.abs(analytic).max() > 0.1
    assert_alike(state, analytic, slopes(state, lambda: measure().residual), share, floor)


@pytest.mark.parametrize("inertial", [False, True])
@pytest.mark.parametrize("dt", [0.04, 0.1, -0.1])
def test_the_transition(seed, inertial, dt):
    state, _ = random_state(seed, inertial)
    moment = state.at(NOW + dt)
    moving, used = moment.transition.shape

    def error():
        other = state.at(NOW + dt)
        turn = so3.log(so3.multiply(other.quat_xyzw, so3.inverse(moment.quat_xyzw)))
        return np.array([*turn, *other.position, *other.velocity][:moving])

    analytic = np.pad(moment.transition, ((0, 0), (0, len(state.covariance) - used)))
    # The transition takes the rate and the force as steady within the step.
    assert_alike(state, analytic, slopes(state, error), 0.05)
    assert np.linalg.eigvalsh(moment.noise).min() > 0.0


def camera(state, random, inertial, corners=True):
    """Return what measures three markers that are just where the estimate expects them."""
    moment, lever = state.at(NOW), tuple(random.normal(0.0, 0.2, 3)) if inertial else so3.ZERO
    mount = tuple(batch.unit(random.normal(size=4)))
    origin = so3.add(moment.position, so3.rotate(moment.quat_xyzw, lever))
    views = []
    for id_ in range(3):
        offset = (*random.uniform(-1.0, 1.0, 2), random.uniform(2.0, 3.0))
        centre = so3.add(origin, so3.rotate(so3.multiply(moment.quat_xyzw, mount), offset))
        points = square_corners((centre, tuple(batch.unit(random.normal(size=4)))), 0.3)
        points = points if corners and id_ else ()
        ray, *rays = (
            so3.rotate(so3.inverse(moment.quat_xyzw), so3.unit(so3.subtract(point, origin)))
            for point in (centre, *points)
        )
        views.append(MarkerView(id_, centre, ray, points, rays))
    frame = MarkerFrame(NOW, views, "camera", lever, 0.0, mount)
    calibration = CameraCalibration(state, frame)
    markers = landmarks.Landmarks(state)

    def measure():
        time = NOW + state.value(calibration.time_offset)[0]
        if inertial:
            return Corners(state, frame, time, calibration, markers).measurement
        return LinesOfSight(state, frame, time, calibration).measurement

    return measure


@pytest.mark.parametrize("corners", [False, True])
@pytest.mark.parametrize("inertial", [False, True])
def test_sightings_with_the_cameras_calibration_and_the_maps_errors(
    seed, inertial, corners, monkeypatch
):
    monkeypatch.setattr(station, "SHIFT_JITTER", 0.0)
    monkeypatch.setattr(station, "TURN_JITTER", 0.0)
    state, random = random_state(seed, inertial)
    measure = camera(state, random, inertial, corners)
    assert np.abs(measure().residual).max() < 1e-9
    assert len(state.covariance) == (26 + 10 + 9 + 6 * corners if inertial else 9)
    check(state, measure, 0.02)


def test_gravity(seed):
    state, random = random_state(seed, inertial=False)
    reference, time = so3.add(so3.DOWN, random.normal(0.0, 0.2, 3)), NOW - 0.1
    moment = state.at(time)
    measured = so3.rotate(so3.inverse(moment.quat_world_gyro), reference)

    def measure():
        # The sample is used as it is, so its bias is put in by hand.
        bias = so3.rotate(state.strapdown.quat_at(time), state.force_bias.value)
        biased = so3.add(measured, so3.scaled(bias, 1.0 / so3.GRAVITY))
        pair = Smoothed(time, reference, biased, state.strapdown.integrals_at(time))
        return gravity_measurement(state, state.at(time, pair.integrals), pair, 0.1)

    check(state, measure)


def test_a_position(seed):
    state, _ = random_state(seed)
    fix = Fix(NOW - 0.05, (1.0, 2.0, 3.0), (0.1,) * 3)
    check(state, lambda: position_measurement(state, state.at(fix.time), fix), 0.1, 1e-4)


def test_the_pseudo_measurements(seed):
    state, random = random_state(seed)
    down = so3.add(so3.DOWN, random.normal(0.0, 0.1, 3))
    check(state, lambda: velocity_measurement(state, state.at(NOW), 1.0))
    check(state, lambda: acceleration_measurement(state, state.at(NOW), down))


def test_the_magnetometer(seed):
    """The field is level here, since the model leaves the tilt out on purpose."""
    state, _ = random_state(seed, inertial=False)
    field = so3.rotate(so3.inverse(state.at(NOW - 0.05).quat_world_gyro), (0.3, 0.4, 0.0))

    def measure():
        moment = state.at(NOW - 0.05)
        return heading_measurement(
            state, moment, so3.rotate(moment.quat_world_gyro, field), 0.5, 1.0
        )

    check(state, measure)


def test_rest(seed):
    state, random = random_state(seed, inertial=False)
    rates, downs = random.normal(0.0, 1e-3, (2, 15, 3))
    samples = (0.1 * np.arange(15), rates + state.bias.value, downs + random.normal(size=3))
    detector = RestDetector(so3.ZERO)
    check(state, lambda: detector._measure(state, *samples))


def test_odometry(seed):
    state, random = random_state(seed)
    estimator = Estimator(FilterSettings(), so3.ZERO)
    estimator.state = state
    wheels = WheelSource(estimator)
    wheels.scale.value, wheels.pivot.value = (0.05,), (random.normal(0.0, 0.1),)
    mount = (tuple(random.normal(0.0, 0.3, 3)), tuple(batch.unit(random.normal(size=4))))
    travel = Travel(NOW - 0.1, NOW, (0.5, 0.0, 0.0), so3.ZERO, mount)
    check(state, lambda: wheels.measurement(travel, standing=False), 0.03)


def test_standstill(seed):
    state, _ = random_state(seed)
    standstill = Standstill()
    standstill.update(state, NOW, standing=True)
    check(state, lambda: standstill.measurement(state, state.at(NOW)))
    assert Innovation(state, standstill.measurement(state, state.at(NOW))).explained.max() < 1e-9


def test_blocks_come_and_go_and_leave_the_others_as_they_were(seed):
    state, random = random_state(seed)
    root = random.normal(size=state.covariance.shape)
    state.covariance = before = root @ root.T
    extra = Block("extra", 2, 3.0)
    state.add(extra, 1)
    assert extra.span == slice(3, 5) and state.position.span == slice(5, 8)
    assert np.array_equal(state.marginal(extra), 9.0 * np.eye(2))
    state.remove(extra)
    assert np.array_equal(state.covariance, before) and extra not in state
