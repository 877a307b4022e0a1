"""Parked blocks against a Kalman filter that keeps them all."""

import numpy as np

from so3_observer.fusion.filter.blocks import Block, BlockState
from so3_observer.fusion.filter.parking import Parking


def observed(mean, covariance, rows, seen):
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.eye(len(rows)))
    return mean + gain @ (seen - rows @ mean), covariance - gain @ rows @ covariance


def test_a_parked_block_follows_the_others_and_returns_with_its_correlations():
    random = np.random.default_rng(0)
    root, mean = random.normal(size=(9, 9)), random.normal(size=9)
    covariance, (first, second, third) = root @ root.T, (Block(name, 3) for name in "abc")
    parking = Parking()
    parking.follow([first, second, third], [], mean, covariance)
    rows = np.hstack((np.zeros((4, 3)), random.normal(size=(4, 6))))
    mean, covariance = observed(mean, covariance, rows, random.normal(size=4))
    parking.follow([second, third], [second, third], mean[3:], covariance[3:, 3:])
    assert np.allclose(first.value, mean[:3]) and np.allclose(first.prior, covariance[:3, :3])

    state = BlockState()
    state.add(second)
    state.add(third)
    state.covariance = covariance[3:, 3:].copy()
    state.add_dependent(first, *parking.given(first, [second, third]))
    order = np.r_[3:9, :3]
    assert np.allclose(state.covariance, covariance[np.ix_(order, order)])
    parking.drop(second)
    assert np.allclose(parking.covariance, covariance[np.ix_(*[np.r_[:3, 6:9]] * 2)])
