"""`set_attitude` is sent just once, so it must not be lost."""

import signal

from geometry_msgs.msg import Quaternion, QuaternionStamped

REFUSED = "problem: set_attitude_invalid"


def test_set_attitude_sent_before_the_node_knows_its_publisher_is_heard_once(probe, processes):
    process = processes.node("observer")
    probe.await_nodes("/observer")
    invalid = QuaternionStamped(quaternion=Quaternion(w=0.0))  # The node counts these.
    process.send_signal(signal.SIGSTOP)  # as on a busy computer
    try:
        publisher = probe.publisher("set_attitude", QuaternionStamped, 1)
        publisher.publish(invalid)
    finally:
        process.send_signal(signal.SIGCONT)
    probe.until(lambda: REFUSED in probe.diagnostics["/observer"])

    process.send_signal(signal.SIGSTOP)  # Both subscriptions get this one.
    publisher.publish(invalid)
    process.send_signal(signal.SIGCONT)
    probe.until(lambda: probe.diagnostics["/observer"][REFUSED] != "1")
    assert probe.status("/observer")[REFUSED] == "2"


def test_set_attitude_from_a_best_effort_publisher(probe, processes):
    processes.node("observer")
    assert probe.status("/observer")["lock"].startswith("no attitude")
    publisher = probe.publisher("set_attitude", QuaternionStamped, 1, reliable=False)

    def taken():
        publisher.publish(QuaternionStamped())
        return not probe.status("/observer")["lock"].startswith("no attitude")

    probe.until(taken)
    assert REFUSED not in probe.diagnostics["/observer"]
