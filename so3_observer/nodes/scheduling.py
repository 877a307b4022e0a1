"""Keeps Fast DDS's timer thread from interrupting the node that wakes it."""

import os
from contextlib import suppress
from pathlib import Path

TIMER_THREADS = "dds.ev."  # how their names start, from Fast DDS 2.13 on


def calm_dds_timers() -> None:
    """Let those threads wait for a core, instead of taking ours.

    Each reliable publication wakes one. It would stop the publisher while that holds the very lock
    that it needs, which costs three switches a message. Under Linux's SCHED_BATCH it keeps its
    share of the CPU, and runs once after an IMU sample's outputs. A policy set by the user stays.
    """
    for task in Path("/proc/self/task").glob("*"):
        with suppress(OSError):
            is_timer = (task / "comm").read_bytes().startswith(TIMER_THREADS.encode())
            if is_timer and os.sched_getscheduler(int(task.name)) == os.SCHED_OTHER:
                os.sched_setscheduler(int(task.name), os.SCHED_BATCH, os.sched_param(0))
