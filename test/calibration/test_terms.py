"""The batch fit's Jacobians against finite differences, and its solver on a linear problem."""

import numpy as np
import pytest
from simulated import recording

from so3_observer.calibration.fit import Fit
from so3_observer.calibration.least_squares import (
    FREE,
    Prior,
    Problem,
    Slope,
    Term,
    sigmas,
    stepped,
)
from so3_observer.calibration.recorder import Recorder
from so3_observer.calibration.tapes import Tape, TapedDistances
from so3_observer.calibration.unknowns import Task
from so3_observer.calibration.views import gather
from so3_observer.simulation.sensors import feed


@pytest.mark.parametrize(
    "scene",
    [{"markers": 4, "motion": 2.0}, {"robot": "holonomic", "markers": 12, "pause": 1.0}],
    ids=["mocap", "wheels"],
)
def test_every_jacobian(scene):
    recorder = Recorder({"odometry_topic": "odom" * ("robot" in scene)})
    for event in recording(duration=6.0, camera_rate=20.0, lever_arm=(0.1, 0.0, 0.05), **scene)[1]:
        feed(recorder, event)
    data = recorder.recording()
    fit = Fit(data, Task(size_of=lambda _: 0.25), gather(data.cameras), lambda: None)
    assert bool(fit.wheels) != bool(fit.positions)
    random = np.random.default_rng(0)
    shapes = {name: prior.sigma.shape for name, prior in fit.priors.items()}
    state = fit.state | {
        name: stepped(fit.state[name], random.normal(0.0, 0.003, shape))
        for name, shape in shapes.items()
        if not name.startswith(("node", "stretch"))
    }
    state["camera.inset"] *= 0.2  # As large as real ones; the Jacobians leave out its change.
    tapes = [TapedDistances([Tape(*fit.ids[:2], 2.0)], fit.ids)] if fit.positions else []
    for term in (term for term in fit.terms + tapes if len(term.times)):
        _, *slopes = term.evaluate(state)
        for name, shape in shapes.items():
            step = 1e-5 * random.normal(size=shape[1:] if name.startswith("stretch") else shape)
            step = np.broadcast_to(step, shape)
            ahead, behind = (
                next(term.evaluate(state | {name: stepped(state[name], sign * step)}))
                for sign in (1.0, -1.0)
            )
            own = [s.jacobian @ step[s.rows][..., None] for s in slopes if s.name == name]
            predicted, numeric = sum(own, np.zeros((1, 1, 1)))[..., 0], 0.5 * (ahead - behind)
            miss, size = (np.linalg.norm(x * term.scales()) for x in (predicted - numeric, numeric))
            # Rates and speeds are smoothed, and a row's own delay is left out.
            share = 0.15 if name.endswith(("offset", "readout")) else 0.03
            assert miss < share * size + 0.002, (type(term).__name__, name, miss, size)


class Line(Term):
    def __init__(self, x, y):
        super().__init__(x, np.zeros(1, int), [1.0], 1e-3)
        self.design, self.y = np.column_stack([np.ones(len(x)), x]), y

    def evaluate(self, state):
        yield (self.design @ state["line"][0] - self.y)[:, None]
        yield Slope("line", np.zeros(len(self.y), int), self.design[:, None])


def test_the_solver_measures_the_noise_and_ignores_outliers():
    x = np.linspace(0.0, 1000.0, 2000)
    y = 3.0 + 0.01 * x + np.random.default_rng(1).normal(0.0, 0.05, len(x))
    y[::20] += 40.0
    term, state = Line(x, y), {"line": np.zeros((1, 2))}
    problem = Problem({"line": Prior(state["line"], np.full((1, 2), FREE))}, [term])
    term.widen(state)
    state = problem.solve(state, 30, lambda: None)
    expected = 0.05 * np.sqrt(np.linalg.inv(term.design.T @ term.design).diagonal())
    assert term.levels[0] == pytest.approx(0.05, rel=0.25)
    assert (np.abs(state["line"][0] - (3.0, 0.01)) < 4.0 * expected).all()
    assert sigmas(problem.errors(state)["line"])[0] == pytest.approx(1.4 * expected, rel=0.3)
