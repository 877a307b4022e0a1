"""The executables. Each ends quietly on Ctrl-C or SIGTERM, and on bad parameters says why."""

import gc
import signal
import sys
import threading
from contextlib import suppress
from importlib import import_module
from typing import Any

from ..errors import InputError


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


def run(*names: str) -> int:
    """Run the named nodes in this process, until a signal comes or one of them is finished."""
    stop = threading.Event()
    # rclpy's own handlers shut the context down under a running callback, which then raises.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        hint = "In a parameter file, write every number of a list with a decimal point."
        print(f"error: ROS refused the arguments: {error}\n{hint}", file=sys.stderr)
        return 1
    gc.set_threshold(50_000)  # Frequent collection finds nothing here, and delays the output.
    nodes = []
    try:
        for name in names:
            nodes.append(
                getattr(import_module(f".{name}_node", __package__), f"{name.title()}Node")()
            )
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
        for node in nodes:
            node.close()
        with suppress(RuntimeError):
            rclpy.shutdown()
    return 0


def _spin(nodes: list[Any], stop: threading.Event) -> None:
    """Each node has a timer on the steady clock, so this loop sees `stop` even when all is idle."""
    from rclpy.executors import SingleThreadedExecutor

    executor = SingleThreadedExecutor()
    for node in nodes:
        node.on_finished = stop.set
        executor.add_node(node)
    try:
        while not stop.is_set():
            executor.spin_once()
    finally:
        stop.set()
        executor.shutdown()


if __name__ == "__main__":
    sys.exit(run(*sys.argv[1].split(",")))
