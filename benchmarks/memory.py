"""The resident memory of the stages and a report's records, over a long simulated drive (Linux)."""

import argparse
import resource
import tempfile
from math import degrees
from pathlib import Path

from so3_observer.reports.timeline import Timeline
from so3_observer.reports.trace import Trace
from so3_observer.simulation.scene import Scene, SceneSettings
from so3_observer.simulation.sensors import Sensors, feed
from so3_observer.stages.pipeline import Pipeline

DRIVE = {"robot": "differential", "markers": 40, "block": 4.0, "render": False}
DRIVE |= {"imu_rate": 25.0, "camera_rate": 2.0}


def resident() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=10.0)
    scene = Scene(SceneSettings(duration=3600.0 * parser.parse_args().hours, **DRIVE))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "map.yaml")).write_text(scene.map_text())
        pipeline = Pipeline({"marker_map": str(path), "odometry_topic": "odom"})
    sensors, hour = Sensors(scene), 1
    timeline, trace = Timeline(pipeline.observer), Trace(sensors.truth)
    for estimate in timeline.following(filter(None, (feed(pipeline, item) for item in sensors))):
        trace.add(estimate)
        if timeline.time > 3600.0 * hour - 1.0:
            print(f"after {hour} h: {resident():.1f} MiB", flush=True)
            hour += 1
    print(f"{timeline.coverage()}; 90% within {degrees(trace.percentile(90)):.2f} deg")
    print("problems:", list(pipeline.problems()))


if __name__ == "__main__":
    main()
