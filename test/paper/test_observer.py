import subprocess
import sys

import numpy as np
import pytest

from so3_observer import AttitudeFilter, FilterSettings, InputError, Observer, Sighting
from so3_observer.geometry import batch, so3

REFERENCES = [(1.0, 0.0, 0.0), (0.0, 0.6, 0.8), (0.0, 0.0, -1.0)]
WEIGHTS = [1.0, 0.5, 2.0]
AT_IDENTITY = list(zip(REFERENCES, REFERENCES, WEIGHTS))


def test_a_short_step_is_the_papers_law():
    start, dt = so3.exp((0.4, -0.9, 0.3)), 1e-7
    bias, gyro = np.array([0.1, 0.0, -0.2]), np.array([0.3, 0.2, 0.1])
    observer = Observer(2.0, 3.0, start, bias)
    observer.propagate(gyro, dt)
    observer.correct(AT_IDENTITY, dt)
    e_R = sum(w * np.cross(batch.matrix(start).T @ s, b) for s, b, w in AT_IDENTITY)
    rate = np.array(so3.log(so3.multiply(so3.inverse(start), observer.quat_xyzw))) / dt
    assert np.allclose(rate, gyro - bias - 2.0 * e_R, atol=1e-4)
    assert np.allclose((observer.bias - bias) / dt, 3.0 * e_R, atol=1e-4)


def test_a_gain_means_the_same_at_any_rate():
    errors = []
    for rate in (30, 200, 2000):
        observer = Observer(0.5, 0.0, so3.exp((0.0, 0.0, 0.3)))
        for _ in range(rate):
            observer.correct(AT_IDENTITY, 1.0 / rate)
        errors.append(so3.distance(observer.quat_xyzw, so3.IDENTITY))
    assert np.allclose(errors, errors[-1], rtol=0.02)
    assert errors[-1] < 0.2


@pytest.mark.parametrize("gain", [1.0, 1e3, 1e12])
@pytest.mark.parametrize("dt", [0.03, 2.0, 100.0])
def test_no_gap_or_gain_is_unstable(gain, dt):
    observer = Observer(gain, gain, so3.exp((0.5, -0.4, 0.6)))
    for _ in range(1500):
        observer.propagate((0.003, 0.0, -0.002), dt)
        observer.correct(AT_IDENTITY, dt)
    assert so3.distance(observer.quat_xyzw, so3.IDENTITY) < 1e-6
    assert np.allclose(observer.bias, (0.003, 0.0, -0.002), atol=1e-6)


def test_the_filter_with_nothing_added_is_the_observer():
    switches = (
        "compensate_delay",
        "smooth_gravity",
        "fast_start",
        "reject_outliers",
        "reinitialize",
    )
    start = so3.exp((1.0, -1.0, 0.5))
    filter_ = AttitudeFilter(FilterSettings(**dict.fromkeys(switches, False)), start)
    settings = filter_.settings
    observer = Observer(settings.k_r, settings.k_gamma, start)
    sightings = [Sighting(id_, ray, ray) for id_, ray in enumerate(REFERENCES[:2])]
    for step in range(200):
        filter_.update_gyro(step / 100, (0.1, 0.0, 0.2))
        filter_.update_gravity(step / 100, (0.0, 0.0, -1.1))
        filter_.update_sightings(step / 100, sightings)
        if step:
            observer.propagate((0.1, 0.0, 0.2), 0.01)
            observer.correct([(so3.DOWN, so3.DOWN, settings.gravity_weight)], 0.01)
            observer.correct([(ray, ray, 1.0) for ray in REFERENCES[:2]], 0.01)
    assert so3.distance(filter_.quat_xyzw, observer.quat_xyzw) < 1e-9
    assert np.allclose(filter_.bias, observer.bias, atol=1e-9)


def test_bad_input_is_refused_and_the_state_kept():
    nan = (float("nan"), 0.0, 0.0)
    observer, filter_ = Observer(1.0, 1.0), AttitudeFilter(quat_xyzw=so3.IDENTITY)
    filter_.update_gyro(0.0, so3.ZERO)
    for call in (
        lambda: Observer(-1.0, 1.0),
        lambda: Observer(1.0, 1.0, (0, 0, 0, 0)),
        lambda: observer.propagate(nan, 0.1),
        lambda: observer.correct([(so3.DOWN, nan, 1.0)], 0.1),
        lambda: observer.correct(AT_IDENTITY, -0.1),
        lambda: filter_.update_gyro(0.01, nan),
        lambda: filter_.update_gravity(0.0, nan),
        lambda: filter_.update_sightings(0.0, [Sighting(1, so3.DOWN, nan)]),
        lambda: FilterSettings(k_r=-1),
    ):
        with pytest.raises(InputError):
            call()
    assert observer.quat_xyzw == filter_.quat_xyzw == so3.IDENTITY


def test_the_library_needs_numpy_alone():
    code = "import sys, so3_observer; print({'rclpy', 'cv2', 'yaml', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
