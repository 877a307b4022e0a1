"""The shared recordings with few markers. Their sightings are computed."""

import pytest
import recordings
from recordings import CALIBRATED, SPARSE, is_honest, of_group

from so3_observer.reports.assessment import HARMLESS

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("group", "options", "degrees", "metres", "sigma_ratio"),
    [
        ("corridor", {}, 0.5, 0.035, 3.3),  # Its map is exact, but states no sigma.
        ("husky", {}, 1.2, 0.1, 2.5),
        ("kobuki", {}, 1.5, 0.03, 2.5),
        ("kobuki", CALIBRATED, 1.0, 0.03, 2.5),
        ("room", {}, 0.75, 0.039, 2.5),
        ("room", CALIBRATED, 0.55, 0.039, 2.5),
        ("webcam", {}, 0.8, 0.039, 2.5),
    ],
)
def test_each_group_is_accurate_honest_and_unblamed(
    group, options, degrees, metres, sigma_ratio, shared
):
    results = {name: recordings.run(shared / "sparse", name, **options) for name in SPARSE[group]}
    score = of_group([recordings.score(shared / "sparse", *item) for item in results.items()])
    assert score.attitude < degrees and score.position_90 < metres and is_honest(score)
    assert score.position_beyond <= 0.05 and score.position_sigma_ratio < sigma_ratio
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
