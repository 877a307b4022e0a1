import json
import random
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from so3_observer.errors import TransformError
from so3_observer.frames.transforms import TransformHistory
from so3_observer.geometry import so3
from so3_observer.messages.records import SECOND, Transform

HERE = Path(__file__).parents[1]
MOVING = [("world", "a"), ("a", "b"), ("c", "d"), ("world", "e"), ("island", "i")]
FIXED = [("b", "c"), ("e", "f"), ("map", "world")]


def scenario():
    """Return a random tree with samples somewhat out of order, and queries on it."""
    uniform = random.Random(8).uniform

    def transform(stamp_ns, link):
        position = [uniform(-3, 3) for _ in range(3)]
        return stamp_ns, *link, position, so3.normalize([uniform(-1, 1) for _ in range(4)])

    stamps = [
        (100 * SECOND + int((step + uniform(0, 2)) * 2e8), link)
        for step in range(15)
        for link in MOVING
    ]
    transforms = [(transform(0, link), True) for link in FIXED]
    transforms += [(transform(*item), False) for item in stamps]
    frames = [*sorted({frame for link in MOVING + FIXED for frame in link}), "nowhere"]
    times = [int(uniform(99.9, 103.2) * 1e9) for _ in range(140)] + [
        item[0] for item in stamps[30:40]
    ]
    pairs = (
        (frames[int(uniform(0, len(frames)))], frames[int(uniform(0, len(frames)))]) for _ in times
    )
    return transforms, [(*pair, time) for pair, time in zip(pairs, times) if pair[0] != pair[1]]


def answers_of_tf2():
    """Return the recorded answers, and those of every real tf2 on this machine."""
    answers = [json.loads((HERE / "data/tf2_answers.json").read_text())]
    for python, environment in ((sys.executable, None), ("/usr/bin/python3", {})):
        with suppress(OSError):
            if not subprocess.run(
                [python, "-c", "import tf2_py"], env=environment, capture_output=True
            ).returncode:
                command = [python, HERE / "tf2_oracle.py"]
                text = subprocess.check_output(
                    command, input=json.dumps(scenario()), env=environment, text=True
                )
                answers.append(json.loads(text))
    return answers


def test_it_agrees_with_tf2():
    transforms, queries = scenario()
    history = TransformHistory()
    for transform, static in transforms:
        history.add(Transform(*transform), static)
    for answers in answers_of_tf2():
        assert len(answers) == len(queries) and 50 < sum(map(bool, answers)) < len(answers) - 20
        for query, answer in zip(queries, answers):
            if answer is None:
                with pytest.raises(TransformError):
                    history.lookup(*query)
            else:
                position, quat = history.lookup(*query)
                assert np.allclose(position, answer[:3], atol=1e-7), query
                assert so3.distance(quat, answer[3:]) < 1e-7, query


def test_time_going_back_starts_afresh_and_keeps_static_transforms():
    history = TransformHistory()
    history.add(Transform(0, "a", "b", (0, 0, 1), so3.IDENTITY), static=True)
    for second, x in ((50, 5.0), (51, 6.0), (10, 1.0), (11, 2.0)):
        history.add(Transform(second * SECOND, "world", "a", (x, 0, 0), so3.IDENTITY))
    assert history.lookup("world", "b", 21 * SECOND // 2)[0] == (1.5, 0.0, 1.0)
    with pytest.raises(TransformError):
        history.lookup("world", "b", 50 * SECOND)


def test_the_history_is_bounded():
    history = TransformHistory()
    for index in range(30_000):
        link = history.add(Transform(index * 10**7, "world", "a", so3.ZERO, so3.IDENTITY))
    assert 1000 <= len(link.stamps) <= 1102
