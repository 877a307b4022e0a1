"""What a node asks of the kernel for the threads of its DDS."""

import os
from pathlib import Path


def test_only_the_dds_timer_threads_become_batch_work(probe, processes):
    node = processes.node("gravity")
    probe.await_nodes("/gravity")
    tasks = list(Path(f"/proc/{node.pid}/task").iterdir())
    timers = [task for task in tasks if (task / "comm").read_text().startswith("dds.ev.")]
    batch = [task for task in tasks if os.sched_getscheduler(int(task.name)) == os.SCHED_BATCH]
    assert batch == timers
    # Other versions of Fast DDS, and other RMWs, may name their threads otherwise.
    assert timers or {"ROS_DISTRO", "RMW_IMPLEMENTATION"} & set(os.environ)
