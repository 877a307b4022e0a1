"""The best path given the whole recording, at every stamp of the live estimate."""

from collections.abc import Callable, Iterator

import numpy as np

from ..errors import InputError
from ..geometry import batch, so3
from ..messages.records import SECOND, Estimate
from . import refutations
from .fit import Fit
from .least_squares import sigmas
from .recorder import Recorder
from .rig import fit_to_known
from .unknowns import Task

LEAST_ESTIMATES = 10
CHUNK = 20_000  # stamps


def smooth(recorder: Recorder, tick: Callable[[], object]) -> Fit:
    """Fit what a replay has recorded, starting from its estimates."""
    recording = recorder.recording()
    recording.cameras = [camera for camera in recording.cameras if camera.mounting]
    if len(recording.estimates) < LEAST_ESTIMATES or not recording.cameras:
        raise InputError("markers never gave a heading together with a position")
    steps = np.diff(recorder.stamps_ns)
    if (
        steps.min() < 0
        or recorder.stamps_ns[-1] - recording.origin_ns > (recorder.time + 1) * SECOND
    ):
        raise InputError("the IMU's time jumps; cut the bag there")
    refuted = (
        recorder.observer.external.check.refuted and recording.settings.position_source == "auto"
    )
    task = Task(recording.known_markers(), use_positions=not refuted, rig_is_given=True)
    fit = fit_to_known(recording, task, tick)
    refutations.require_sound(fit)
    return fit


def certainty(fit: Fit) -> str:
    angle, distance = (
        np.percentile(np.linalg.norm(sigmas(fit.errors[name]), axis=1), 90)
        for name in ("node.attitude", "node.position")
    )
    return f"sigmas within {np.degrees(angle):.2f} deg and {distance:.3f} m for 90% of the run"


def estimates(fit: Fit, stamps_ns: np.ndarray) -> Iterator[Estimate]:
    """Carry each node forward and the next one back, and blend the two."""
    path, state = fit.path, fit.state
    spreads = np.hstack([sigmas(fit.errors[name]) for name in ("node.attitude", "node.position")])
    for stamps in np.split(stamps_ns, range(CHUNK, len(stamps_ns), CHUNK)):
        times = np.clip((stamps - fit.recording.origin_ns) / SECOND, *path.times[[0, -1]])
        nodes = np.clip(np.searchsorted(path.times, times) - 1, 0, len(path.times) - 2)
        first, second = (path.at(state, nodes + later, times) for later in (0, 1))
        shares = (first.spans / (first.spans - second.spans))[:, None]
        apart = batch.log(batch.multiply(second.quats, batch.inverse(first.quats)))
        variances = batch.interpolate_vectors(path.times, spreads, times) ** 2
        rows = zip(
            stamps.tolist(),
            batch.multiply(batch.exp(shares * apart), first.quats).tolist(),
            state["stretch.gyro_bias"][path.stretches[nodes]].tolist(),
            (variances[:, :3, None] * np.eye(3)).reshape(-1, 9).tolist(),
            (first.positions + shares * (second.positions - first.positions)).tolist(),
            variances[:, 3:].tolist(),
        )
        for stamp, quat, bias, covariance, position, spread in rows:
            yield Estimate(
                stamp, tuple(quat), bias, so3.ZERO, None, covariance, position, None, spread
            )
