"""The simulator and the four nodes."""

from so3_observer.launching.description import argument, describe


def generate_launch_description():
    return describe(
        with_simulator,
        argument("seed", "0", "Chooses the simulated motion and noise."),
        argument("markers", "2", "The number of simulated markers."),
        rviz="true",
        inputs=False,
    )


def with_simulator(setup):
    scene = {name: setup.arguments[name] for name in ("seed", "markers")}
    return [*setup.actions(), setup.node("simulator_node", scene | {"duration": 0.0})]
