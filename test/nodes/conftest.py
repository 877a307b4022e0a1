"""Real rclpy over real DDS, on loopback and in a domain of its own."""

import os
import random
import signal

import pytest
import rclpy
from live import Probe, Processes
from rclpy.signals import SignalHandlerOptions


@pytest.fixture(scope="session", autouse=True)
def _dds():
    # A background job ignores SIGINT, and `ros2 launch` would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ["ROS_DOMAIN_ID"] = str(random.SystemRandom().randint(20, 100))
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    yield
    rclpy.shutdown()


@pytest.fixture
def probe():
    probe = Probe()
    yield probe
    probe.close()


@pytest.fixture
def processes(tmp_path):
    processes = Processes(tmp_path)
    yield processes
    processes.close()
