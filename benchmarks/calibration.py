"""Calibration on real IMU and mocap data, with a wrong mounting and camera stamps 40 ms late."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from datasets import load

from so3_observer.bags.writer import write_bag
from so3_observer.calibration.mocap_fit import calibrate
from so3_observer.geometry import so3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with starloc, tumvi, euroc and broad")
    for sequence in load(parser.parse_args().data):
        if not sequence.name.startswith(("tumvi", "euroc")):
            continue
        sequence.images = [(stamp + 0.04, rays) for stamp, rays in sequence.images]
        with tempfile.TemporaryDirectory() as folder:
            write_bag(Path(folder, "bag"), sequence.events())
            for angle in (5, 90):
                error = so3.exp(so3.scaled(so3.unit((1.0, 2.0, -1.0)), np.radians(angle)))
                wrong = {"camera_rotation_xyzw": so3.multiply(error, sequence.quat_imu_camera)}
                start = time.perf_counter()
                _, found = calibrate(Path(folder, "bag"), wrong)
                left = so3.distance(found["camera_rotation_xyzw"], sequence.quat_imu_camera)
                print(
                    f"{sequence.name} ({sequence.imu[-1, 0]:.0f} s), {angle} deg off: "
                    f"mounting error {np.degrees(left):.3f} deg, "
                    f"camera {1e3 * found['camera_time_offset'] + 40:+.1f} ms, "
                    f"mocap {1e3 * found['mocap_time_offset']:+.1f} ms, "
                    f"in {time.perf_counter() - start:.1f} s"
                )


if __name__ == "__main__":
    main()
