"""The shared recordings with few markers. Their sightings are computed."""

import pytest
import recordings
from recordings import SPARSE, is_honest, of_group, position_is_honest

from so3_observer.reports.assessment import HARMLESS

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("group", "degrees", "metres"),
    [
        ("corridor", 0.5, 0.05),
        ("husky", 1.5, 0.2),
        ("kobuki", 1.2, 0.06),
        ("room", 0.47, 0.039),
        ("webcam", 1.0, 0.06),
    ],
)
def test_each_group_is_accurate_honest_and_unblamed(group, degrees, metres, shared):
    results = {name: recordings.run(shared / "sparse", name) for name in SPARSE[group]}
    score = of_group([recordings.score(shared / "sparse", *item) for item in results.items()])
    assert score.attitude < degrees and score.position_90 < metres
    assert score.beyond <= 0.05 and position_is_honest(score)
    # The corridor's made rig and map are exact and its bias is constant, so its sigma is
    # too large: 3.4 times the error.
    assert is_honest(score) or group == "corridor"
    for name, result in results.items():
        problems = set(result.pipeline.problems())
        assert problems <= HARMLESS and ("calibration_differs" in problems) == (
            group == "webcam"
        ), name
        if true := {"webcam-1": (-0.03, 0.03), "webcam-4": (0.01, 0.016)}.get(name):
            values = {
                item.name: item.value for item in result.pipeline.observer.images.calibrations()
            }
            assert (values["time offset"], values["readout time"]) == pytest.approx(true, abs=0.004)
