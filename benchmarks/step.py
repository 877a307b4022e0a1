"""The time of one IMU step with gravity through the public API, beside ahrs's filters."""

import time
from collections.abc import Callable

import numpy as np
from ahrs.filters import EKF, Mahony

from so3_observer import AttitudeFilter, FilterSettings, Observer
from so3_observer.geometry import so3
from so3_observer.simulation.scene import Scene, SceneSettings

DT = 0.005
TIMES = np.arange(4000) * DT
SCENE = Scene(SceneSettings())
GYROS, FORCES = SCENE.rate(TIMES), SCENE.specific_force(TIMES)
SAMPLES = list(zip(TIMES.tolist(), GYROS.tolist(), (FORCES / -so3.GRAVITY).tolist()))


def with_ahrs(update: Callable) -> None:
    quat = np.array([1.0, 0.0, 0.0, 0.0])
    for gyro, force in zip(GYROS, FORCES):
        quat = update(quat, gyro, force)


def with_observer() -> None:
    observer = Observer(4.0, 1.0)
    for _, gyro, down in SAMPLES:
        observer.propagate(gyro, DT)
        observer.correct([(so3.DOWN, down, 1.0)], DT)


def with_filter(mode: str) -> None:
    attitude = AttitudeFilter(FilterSettings(gain_mode=mode))
    for stamp, gyro, down in SAMPLES:
        attitude.update_gravity(stamp, down)
        attitude.update_gyro(stamp, gyro)


CASES = {
    "ahrs Mahony": lambda: with_ahrs(Mahony(frequency=1 / DT).updateIMU),
    "Observer, constant": with_observer,
    "ahrs EKF": lambda: with_ahrs(EKF(frequency=1 / DT).update),
    "AttitudeFilter, riccati": lambda: with_filter("riccati"),
    "AttitudeFilter, constant": lambda: with_filter("constant"),
}


def main() -> None:
    times: dict[str, list[float]] = {name: [] for name in CASES}
    for _ in range(7):
        for name, run in CASES.items():
            start = time.perf_counter()
            run()
            times[name].append(1e6 * (time.perf_counter() - start) / len(TIMES))
    step = {name: float(np.median(values)) for name, values in times.items()}
    for name, microseconds in step.items():
        baseline = "ahrs EKF" if "riccati" in name else "ahrs Mahony"
        ratio = (
            ""
            if "ahrs" in name
            else f", {step[baseline] / microseconds:.1f} times {baseline}'s speed"
        )
        print(f"{name}: {microseconds:.1f} us{ratio}")


if __name__ == "__main__":
    main()
