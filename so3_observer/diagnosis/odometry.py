"""Finds out why the wheels disagree with the IMU or the camera. Two sensors outvote the third.

A slip comes and goes, and fits none of the faults' models.
"""

from math import inf

import numpy as np

from ..fusion.aiding.wheels import Travel
from ..geometry.batch import Array
from ..health import Health
from .odometry_evidence import OdometryEvidence, Window
from .odometry_faults import (
    CAMERA,
    FORCE,
    GYRO,
    HARMLESS_LAG,
    HARMLESS_SCALE,
    LASTING_FORCE,
    SOUND_AXES,
    Comparison,
    Hypothesis,
    lag_finding,
)
from .verdict import (
    COST_OF_A_PARAMETER,
    REVIEW_STEP,
    SIGNIFICANT,
    Finding,
    Fit,
    accused,
    rival_margin,
)

LATENCIES = np.arange(-0.1, 1.5, 0.05)  # s from a reading to its arrival, whatever its stamp


class OdometryDiagnosis:
    """`lag` in seconds and `axes` (see `Rows.predicted`) put the odometry right.

    `time` is that of the last review.
    """

    def __init__(self, health: Health) -> None:
        self.evidence, self._health = OdometryEvidence(), health
        self.lag, self.axes = 0.0, SOUND_AXES
        self.time, self._last_cause = -inf, ""
        self._finding: Finding | None = None
        self._is_sure = False

    def corrected(self, travel: Travel) -> Travel:
        if not self.lag and self.axes is SOUND_AXES:
            return travel
        x, y, z = travel.velocity
        level = complex(self.axes.dot((x, y)))
        return Travel(
            travel.start - self.lag, travel.end - self.lag, (level.real, level.imag, z), *travel[3:]
        )

    def review(self, time: float) -> bool:
        """Look for a fault now and then; return whether there is a new remedy."""
        if 0.0 <= time - self.time < REVIEW_STEP:
            return False
        self.time, lags = time, self.evidence.lead + LATENCIES
        window = self.evidence.freeze(max(lags[-1], self.lag))
        found = self._explain(window, lags) if window else []
        finding, remedy = found[0][2:] if found else (None, None)
        cause = finding.cause if finding else "sound" * bool(found)
        # A glitch passes, and a fault is found twice in a row.
        is_new, self._last_cause = bool(found) and cause == self._last_cause, cause
        if is_new and not (remedy and remedy[0] != self.lag):
            self._keep(found)
        if is_mended := bool(is_new and remedy and len(found) == 1):
            assert remedy
            (self.lag, self.axes), self._last_cause = remedy, ""
        if abs(self.lag) > HARMLESS_LAG:
            self._health.warn(*lag_finding(self.lag))
        else:
            self._health.problems.pop("odometry_lag", None)
        if self._finding:
            self._health.warn(*self._finding)
        return is_mended

    def _keep(self, found: list[Hypothesis]) -> None:
        """Replace the finding, but not a sure one by a vague one, nor one whose remedy works."""
        best, *rivals = found
        has_news = best.remedy or (best.finding and best.finding.cause != "odometry_scale")
        remedy_works = self.axes is not SOUND_AXES and not has_news
        if remedy_works or (rivals and self._is_sure):
            return
        if self._finding and self._finding.cause != (best.finding and best.finding.cause):
            self._health.problems.pop(self._finding.cause, None)
        self._finding, self._is_sure = best.finding, bool(best.finding) and not rivals
        if best.finding and (others := [item.finding.text for item in rivals if item.finding]):
            also = f". This would fit too: {others[0].split('. ')[0]}"
            self._finding = best.finding._replace(text=best.finding.text + also)

    def judge_scale(self, excess: float, sigma: float) -> None:
        """Take the share by which the filter finds the wheels to read too much, and its sigma."""
        if self._finding and self._finding.cause == "odometry_scale":
            return
        if self._finding or abs(excess) - 2.0 * sigma < HARMLESS_SCALE:
            self._health.problems.pop("odometry_scale", None)
            return
        self._health.warn(
            "odometry_scale",
            f"the odometry reads {1.0 + excess:.2f} times the distance that the map gives, more "
            "than tyres or load explain. Check the wheels' radius, and the map's scale",
        )

    def _explain(self, window: Window, lags: Array) -> list[Hypothesis]:
        """Return the faults that explain the data and cannot be told apart, the likeliest first.

        Data that plainly fits gives one hypothesis with no finding, and weak evidence gives none.
        """
        present = Comparison(window, self.lag, self.axes)
        if tilted := present.tilted_imu():
            return [Hypothesis(np.zeros(4), 0, tilted)]
        sound, lag, rows = present.misfits(), window.best_lag(lags), present.rows
        is_late = abs(lag - self.lag) > HARMLESS_LAG
        both, signal = [FORCE, CAMERA], present.signal()
        is_off = (sound > rows + 0.5 * HARMLESS_SCALE**2 * signal)[both].any()
        if not (is_off or is_late) and (signal > 4.0 * SIGNIFICANT**2)[both].all():
            return [Hypothesis(sound, 0, present.wrong_turning())]
        faults = present.faults() if is_off and window.is_level() else []
        if is_late:
            faults.append(Comparison(window, lag, self.axes).late())
        if not faults:
            return []
        table = np.array([item.misfits for item in faults])
        weights = (1.0, 1.0, 1.0, 0.0) / np.maximum(table.min(axis=0) / rows, 1.0)
        costs = table.dot(weights) + [COST_OF_A_PARAMETER * item.parameters for item in faults]
        best = faults[int(costs.argmin())]
        # One sensor must accuse, and none may contradict it.
        is_accused = any(
            accused(sound[at], {"": Fit(best.misfits[at])}, rows[at], 0.0)
            for at in (GYRO, CAMERA, LASTING_FORCE)
        )
        if not is_accused or (best.misfits > 1.2 * sound + SIGNIFICANT**2)[both].any():
            return []
        margin = rival_margin((sound - best.misfits).dot(weights))
        close = [faults[at] for at in costs.argsort() if costs[at] < costs.min() + margin]
        # A model with more freedom always fits as well, and is no rival of the simpler one.
        cause = best.finding and best.finding.cause
        rivals = [item for item in close if (item.finding and item.finding.cause) != cause]
        return [best, *(item for item in rivals if item.parameters <= best.parameters + 1)]
