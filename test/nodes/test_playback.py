"""A bag's messages and /clock, published over DDS as `ros2 bag play` does."""

from geometry_msgs.msg import QuaternionStamped
from live import CORE, attitude_error, last_imu_stamp
from simulated import drop, recording, seconds

from so3_observer.simulation.sensors import TF_STATIC

SENSORS, EVENTS = recording(duration=20.0, imu_rate=100.0, mocap_rate=50.0)


def start(probe, processes):
    attitudes = probe.listen(QuaternionStamped, "attitude")
    nodes = {name: processes.node(name, use_sim_time=True) for name in CORE}
    probe.connect()
    probe.play(EVENTS[:1])  # The static transforms are sent this once.

    def play(begin, end, rate):
        events = [event for event in drop(EVENTS, TF_STATIC) if begin <= seconds(event) < end]
        probe.play(events, rate, clock=True)
        probe.await_stamp("attitude", last_imu_stamp(events))
        return attitude_error(SENSORS, attitudes[-1])

    return nodes, play


def test_rates_pause_seek_and_loop(probe, processes):
    _, play = start(probe, processes)
    assert play(0, 10, 5.0) < 0.5
    assert play(10, 10.4, 0.2) < 0.5
    probe.await_nodes("/observer")
    assert "paused" in probe.status("/observer")["message"]
    assert play(10.4, 11, 1.0) < 0.5
    assert play(17, 20, 3.0) < 0.5  # a seek forward
    assert play(0, 3, 3.0) < 0.5  # the loop
    assert play(1, 4, 3.0) < 0.5  # a seek back
    status = probe.status("/observer")
    assert status["heading"] == "observed" and "problem: frame_taken" not in status


def test_any_node_can_be_killed_and_restarted(probe, processes):
    nodes, play = start(probe, processes)
    assert play(0, 3, 3.0) < 0.5
    for index, name in enumerate(CORE):
        begin = 3 + 5 * index
        nodes[name].kill()
        nodes[name].wait()
        if name != "observer":
            assert play(begin, begin + 1, 2.0) < 1.0
        processes.node(name, use_sim_time=True)
        probe.spin(0.2)
        for _ in range(3):
            probe.await_nodes(f"/{name}")
        assert play(begin + 1, begin + 5, 3.0) < 0.5
        status = probe.status("/observer")
        assert status["heading"] == "observed" and status["gravity"] != "plain"
