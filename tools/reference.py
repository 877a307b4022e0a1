"""Writes config/default.yaml and docs/parameters.md from the parameters' one definition."""

import textwrap
from pathlib import Path

import yaml

from so3_observer.parameters.definition import Spec
from so3_observer.parameters.stage_settings import SPECS, STAGE_SETTINGS
from so3_observer.simulation.scene import SceneSettings

ROOT = Path(__file__).resolve().parents[1]
INTRODUCTION = """# Parameters

<!-- Written by tools/reference.py. -->

A parameter has one name and one value for all nodes that use it. Give them in a ROS parameter file
(`params_file:=` for launch, `--params` offline), with `-p name:=value`, or start from
[config/default.yaml](../config/default.yaml). Those marked *live* take `ros2 param set` while the
observer runs; the others are read-only.

Launch and the offline commands read a file themselves. They take integers for floats, `1e-3`, a
byte-order mark and CRLF, and stop at a mistyped name with a suggestion. A section counts under any
node name, so it survives renaming; a named node goes before `/**`; launch leaves out sections of
other namespaces. `ros2 run ... --params-file` uses ROS's own reader: put everything under `/**`,
and do not mix integers and floats in one list.
"""


def literal(value: object) -> str:
    return (
        yaml.safe_dump(
            [list(value) if isinstance(value, tuple) else value], default_flow_style=True
        )
        .strip()[1:-1]
        .replace("''", '""')
    )


def allowed(spec: Spec) -> str:
    limits = "{:g} to {:g}".format(*spec.limits) if spec.limits and spec.limits[1] < 1e9 else ""
    return ", ".join(f"`{choice}`" for choice in spec.choices) or f"{limits} {spec.unit}".strip()


def groups() -> dict[str, dict[str, Spec]]:
    """Return the parameters by the nodes that use them."""
    by_users: dict[str, dict[str, Spec]] = {}
    for name, spec in SPECS.items():
        users = [stage for stage, group in STAGE_SETTINGS.items() if name in group.specs()]
        by_users.setdefault(", ".join(users).capitalize(), {})[name] = spec
    return by_users


def default_yaml() -> str:
    lines = [
        "# Every parameter with its default. Copy this file, and keep the lines that you change."
    ]
    lines += ["# Written by tools/reference.py.", "/**:", "  ros__parameters:"]
    for users, specs in groups().items():
        lines += ["", f"    # ---- {users}"]
        for name, spec in specs.items():
            text = f"{spec.description} ({allowed(spec)})".removesuffix(" ()").replace("`", "")
            lines += textwrap.wrap(text, 100, initial_indent="    # ", subsequent_indent="    # ")
            # ROS refuses an empty list.
            lines.append(f"    {'# ' * (spec.default == ())}{name}: {literal(spec.default)}")
    return "\n".join(lines) + "\n"


def manual() -> str:
    lines = [INTRODUCTION.rstrip()]
    for title, specs in {**groups(), "Simulator (`-s` offline)": SceneSettings.specs()}.items():
        lines += [
            "",
            f"## {title}",
            "",
            "| name | default | values | meaning |",
            "|---|---|---|---|",
        ]
        for name, spec in specs.items():
            meaning = spec.description + " *Live.*" * spec.live
            lines.append(f"| `{name}` | `{literal(spec.default)}` | {allowed(spec)} | {meaning} |")
    return "\n".join(lines) + "\n"


FILES = {"config/default.yaml": default_yaml, "docs/parameters.md": manual}

if __name__ == "__main__":
    for name, text in FILES.items():
        (ROOT / name).write_text(text())
