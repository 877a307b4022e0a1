"""The executables. Each ends quietly on Ctrl-C or SIGTERM, and on bad parameters says why."""

import faulthandler
import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from importlib import import_module
from typing import Any

from ..errors import InputError
from .scheduling import calm_dds_timers

SIGNALS = (signal.SIGINT, signal.SIGTERM)
SHUTDOWN_TIME = 4.5  # s; launch sends the next signal after 5


def marker_node() -> int:
    return run("marker")


def gravity_node() -> int:
    return run("gravity")


def reference_node() -> int:
    return run("reference")


def observer_node() -> int:
    return run("observer")


def simulator_node() -> int:
    return run("simulator")


def all_nodes() -> int:
    return run("observer", "gravity", "reference", "marker")


class Stop:
    """A plain flag, since a signal handler that takes a lock can deadlock with its own thread."""

    def __init__(self) -> None:
        self.requested = False
        # rclpy's own handlers shut the context down under a running callback, which then raises.
        for number in SIGNALS:
            signal.signal(number, self.request)
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        threading.Thread(target=self._watch, args=(reader,), daemon=True).start()

    def request(self, *_: object) -> None:
        self.requested = True

    def _watch(self, reader: int) -> None:
        """Even with the main thread stuck in C, a signal ends in an exit, with the stacks."""
        os.read(reader, 1)
        faulthandler.dump_traceback_later(SHUTDOWN_TIME, exit=True)


def run(*names: str) -> int:
    """Run the named nodes in this process, until a signal comes or one of them is finished."""
    stop = Stop()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # No matrix here is worth a second thread.
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        hint = "In a parameter file, write every number of a list with a decimal point."
        print(f"error: ROS refused the arguments: {error}\n{hint}", file=sys.stderr)
        return 1
    nodes: list[Any] = []
    try:
        for name in names:
            node_class = getattr(import_module(f".{name}_node", __package__), f"{name.title()}Node")
            nodes.append(node := node_class())
            nodes += map(node_class, range(1, getattr(node, "camera_count", 1)))
        calm_dds_timers()
        gc.freeze()
        gc.set_threshold(50_000)  # Frequent collection finds nothing here, and delays the output.
        # Detection gets a thread of its own, so that an image never holds up the IMU.
        heavy = [node for node in nodes[1:] if node.is_heavy]
        threads = [threading.Thread(target=_spin, args=([node], stop)) for node in heavy]
        for thread in threads:
            thread.start()
        _spin([node for node in nodes if node not in heavy], stop)
        for thread in threads:
            thread.join()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    finally:
        # A signal to the whole group is followed by launch's own, after Python drops its handlers.
        for number in SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        faulthandler.dump_traceback_later(SHUTDOWN_TIME, exit=True)
        for node in nodes:
            node.close()
        with suppress(RuntimeError):
            rclpy.shutdown()
    return 0


def _spin(nodes: list[Any], stop: Stop) -> None:
    from .loop import spin

    try:
        spin(nodes, lambda: stop.requested or nodes[-1].finished)
    finally:
        stop.request()


if __name__ == "__main__":
    sys.exit(run(*sys.argv[1].split(",")))
