"""Accuracy on the public data sets, beside other filters: the 90th percentile from 15 s on."""

import argparse
import random
from collections.abc import Callable
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import imufusion
import numpy as np
from ahrs.filters import Madgwick, Mahony
from datasets import Sequence, load
from vqf import VQF

from so3_observer.geometry import batch, so3
from so3_observer.geometry.alignment import wahba
from so3_observer.parameters.stage_settings import PAPER
from so3_observer.reports.trace import SETTLE, error_angles
from so3_observer.simulation.sensors import IMU, START_NS, TF, feed
from so3_observer.stages.pipeline import Pipeline

Result = tuple[np.ndarray, np.ndarray]
"""Times, and the quaternions xyzw that were published then."""

XYZW = [1, 2, 3, 0]


def ours(
    sequence: Sequence, keep: Callable = lambda events: events, **parameters: object
) -> Result:
    pipeline = Pipeline(parameters)
    estimates = [out for event in keep(sequence.events()) if (out := feed(pipeline, event))]
    times = np.array([item.stamp_ns - START_NS for item in estimates]) / 1e9
    return times, np.array([item.quat_xyzw for item in estimates])


def imu_alone(events: list) -> list:
    return [event for event in events if event.topic == IMU]


def thinned(topic: str, rate: float, noise: float, events: list) -> list:
    """Keep one topic at a lower rate; positions also get noise."""
    gauss, slot, kept = random.Random(0).gauss, None, []
    for event in events:
        if event.topic == topic:
            previous, slot = slot, int(event.arrival_ns * rate // 1e9)
            if slot == previous:
                continue
            if noise:
                point = tuple(x + gauss(0.0, noise) for x in event.data[0].translation)
                event = event._replace(data=[event.data[0]._replace(translation=point)])
        kept.append(event)
    return kept


def uniform(sequence: Sequence) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the IMU, without the added bias, at the steady rate that the peers assume."""
    stamps = sequence.imu[:, 0]
    dt = float(np.median(np.diff(stamps)))
    times = np.arange(stamps[0], stamps[-1], dt)
    values = np.column_stack([np.interp(times, stamps, column) for column in sequence.imu.T[1:]])
    return times, values[:, :3].copy(), values[:, 3:].copy(), dt


def with_vqf(sequence: Sequence) -> Result:
    times, gyros, forces, dt = uniform(sequence)
    return times, VQF(dt).updateBatch(gyros, forces)["quat6D"][:, XYZW]


def with_imufusion(sequence: Sequence) -> Result:
    times, gyros, forces, dt = uniform(sequence)
    ahrs, bias = imufusion.Ahrs(), imufusion.Bias()
    ahrs.set_settings(
        imufusion.AhrsSettings(
            sample_rate=1 / dt, gain=0.5, acceleration_rejection=10, rejection_timeout=5
        )
    )
    bias.set_settings(imufusion.BiasSettings(sample_rate=1 / dt))
    quats = [
        ahrs.update_no_magnetometer(bias.update(gyro), force).get_quaternion().copy()
        for gyro, force in zip(np.degrees(gyros), forces / so3.GRAVITY)
    ]
    return times, batch.unit(np.array(quats, dtype=float))[:, XYZW]


def with_ahrs(filter_class: type, sequence: Sequence) -> Result:
    times, gyros, forces, dt = uniform(sequence)
    return times, filter_class(gyr=gyros, acc=forces, frequency=1 / dt).Q[:, XYZW]


def per_frame_wahba(sequence: Sequence) -> Result:
    """Solve each image with gravity as a weak direction, and hold the result until the next."""
    images = [(time, rays) for time, rays in sequence.images if rays]
    times = np.array([time for time, _ in images])
    forces = sequence.imu[np.searchsorted(sequence.imu[:-1, 0], times), 4:]
    quats = []
    for (_, rays), point, force in zip(images, sequence.true_at(times)[0], forces):
        directions = [
            (
                so3.unit(sequence.markers[id_] - point),
                so3.rotate(sequence.quat_imu_camera, ray),
                1.0,
            )
            for id_, ray in rays.items()
            if id_ in sequence.markers
        ]
        quats.append(wahba([*directions, (so3.DOWN, so3.unit(-force), 0.001)]))
    newest = np.searchsorted(times + (0.09 if sequence.real else 0.05), sequence.imu[:, 0]) - 1
    return sequence.imu[:, 0], np.array(quats)[np.maximum(newest, 0)]


def poor_positions(rate: float, noise: float) -> dict[str, Callable]:
    keep = partial(thinned, TF, rate, noise)
    return {
        f"{mode}, {rate:g} Hz, {100 * noise:g} cm, compensation {'on' if flag else 'off'}": partial(
            ours, keep=keep, gain_mode=mode, compensate_acceleration=flag
        )
        for mode in ("constant", "riccati")
        for flag in (True, False)
    }


METHODS: dict[str, Callable[[Sequence], Result]] = {
    "constant": ours,
    "riccati": partial(ours, gain_mode="riccati"),
    "the paper's set-up (paper.yaml, 30 Hz)": partial(
        ours, keep=partial(thinned, IMU, 30, 0), **PAPER
    ),
    "per-frame Wahba": per_frame_wahba,
    "ours, IMU alone": partial(ours, keep=imu_alone),
    "VQF, IMU alone": with_vqf,
    "imufusion, IMU alone": with_imufusion,
    "ahrs Mahony, IMU alone": partial(with_ahrs, Mahony),
    "ahrs Madgwick, IMU alone": partial(with_ahrs, Madgwick),
}


def score(method: Callable[[Sequence], Result], sequence: Sequence) -> np.ndarray:
    """Return the attitude's and the tilt's scores in degrees."""
    times, quats = method(sequence)
    _, truths, known = sequence.true_at(times)
    downs = [batch.rotate(batch.inverse(item), so3.DOWN) for item in (quats, truths)]
    tilts = np.arccos(np.clip(np.sum(downs[0] * downs[1], axis=1), -1.0, 1.0))
    errors = np.column_stack([error_angles(quats, truths), tilts])
    return np.degrees(np.percentile(errors[known & (times >= times[0] + SETTLE)], 90, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with starloc, tumvi, euroc and broad")
    parser.add_argument("--poor-positions", action="store_true", help="slow and noisy positions")
    parser.add_argument("--each", action="store_true", help="also print each sequence's score")
    arguments = parser.parse_args()
    methods = METHODS
    if arguments.poor_positions:
        methods = poor_positions(10, 0.0) | poor_positions(10, 0.1) | poor_positions(1, 0.1)
    sequences = load(arguments.data)
    real = np.array([sequence.real for sequence in sequences])
    print("| filter | attitude, real | attitude, made | tilt, real | tilt, made |")
    with Pool() as pool:
        for name, method in methods.items():
            scores = np.array(pool.map(partial(score, method), sequences, 1))
            means = np.array(
                [np.exp(np.log(scores[group]).mean(axis=0)) for group in (real, ~real)]
            )
            cells = [f"{value:.3f}" for value in means.T.ravel()]
            tilt_only = "alone" in name
            print(
                "|",
                " | ".join([name, *(["", ""] if tilt_only else cells[:2]), *cells[2:]]),
                "|",
                flush=True,
            )
            if arguments.each:
                print(
                    *(f"{s.name} {row[int(tilt_only)]:.2f}" for s, row in zip(sequences, scores)),
                    sep=", ",
                )


if __name__ == "__main__":
    main()
