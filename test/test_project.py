"""The project's own rules: its layers, its public API, its manifest and its manual."""

import ast
import re
import runpy
import shlex
import sys
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import pytest

import so3_observer
from so3_observer.cli import build_parser
from so3_observer.parameters.stage_settings import SPECS
from so3_observer.reports.assessment import UPSTREAM_FIRST
from so3_observer.stages.observer_stage import EVENTS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "errors",
    "summary",
    "health",
    "files",
    "geometry",
    "parameters",
    "paper",
    "models",
    "fusion",
    "vision",
    "messages",
    "storage",
    "frames",
    "diagnosis",
    "sensors",
    "mapping",
    "stages",
    "simulation",
    "bags",
    "calibration",
    "reports",
    "commands",
    "nodes",
    "launching",
]
# The libraries beyond NumPy that a layer may use. The nodes and launch have what rosdep installs.
LIBRARIES = {
    "files": {"yaml"},
    "parameters": {"yaml"},
    "vision": {"cv2", "pyapriltags"},
    "stages": {"cv2"},
    "simulation": {"cv2"},
    "bags": {"rosbags", "mcap", "zstandard", "lz4", "tqdm"},
    "calibration": {"cv2", "scipy"},
    "reports": {"matplotlib"},
}


def imports(path):
    """Yield the layers and the libraries that a module imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (node.module or node.names[0].name).split(".")
            yield [*package[: len(package) + 1 - node.level], *names][1] if node.level else names[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_upward(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "numpy", *sys.stdlib_module_names}
    allowed |= LIBRARIES.get(layer, set())
    if layer in ("commands", "nodes", "launching"):
        manifest = ElementTree.parse(ROOT / "package.xml")
        allowed |= {item.text for item in manifest.iter("exec_depend")}
        allowed |= {"cv2", "yaml", "matplotlib", "tqdm"}
    if layer == "nodes":
        allowed -= {"bags", "calibration", "reports", "commands", "matplotlib"}
    package = ROOT / "so3_observer"
    paths = [*package.glob(f"{layer}.py"), *(package / layer).rglob("*.py")]
    assert paths and {path.name: set(imports(path)) - allowed for path in paths} == {
        path.name: set() for path in paths
    }


def test_every_folder_is_a_layer():
    folders = {path.parent.name for path in (ROOT / "so3_observer").glob("*/__init__.py")}
    assert folders <= set(LAYERS)


def test_the_versions_agree():
    version = ElementTree.parse(ROOT / "package.xml").findtext("version")
    assert f'version="{version}"' in (ROOT / "setup.py").read_text()
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text()


def test_the_parameter_table_and_the_defaults_are_current():
    for name, text in runpy.run_path(str(ROOT / "tools/reference.py"))["FILES"].items():
        assert (ROOT / name).read_text() == text(), "run tools/reference.py"


def blocks(language):
    return [
        block
        for page in PAGES
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
    ]


def test_the_manuals_commands_are_true():
    lines = [line for block in blocks("sh") for line in block.replace("\\\n", "").splitlines()]
    commands = [words for line in lines if (words := shlex.split(line, comments=True))]
    assert ["tools/demo"] in commands and ["tools/check"] in commands
    launching = "".join(path.read_text() for path in (ROOT / "so3_observer/launching").glob("*.py"))
    for words in commands:
        if words[0] == "so3-observer":
            arguments = build_parser().parse_args(words[1:])
            assert all(word.split(":=")[0] in SPECS for word in getattr(arguments, "p", [])), words
        elif words[:2] == ["ros2", "launch"]:
            source = (ROOT / "launch" / words[3]).read_text() + launching
            assert all(f'"{word.split(":=")[0]}"' in source for word in words[4:]), words
        for word in words:
            if word.startswith(("tools/", "benchmarks/", "config/")):
                assert (ROOT / word).exists(), words


def test_the_manuals_python_runs_and_names_the_whole_api():
    scope = {}
    for block in blocks("python"):
        exec(block, scope)
    assert scope["theorem"].envelope()[1] > 0 and scope["attitude"].heading_known
    manual = "".join(page.read_text() for page in PAGES)
    assert all(f"`{name}" in manual for name in so3_observer.__all__)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_troubleshooting_covers_every_warning():
    source = "".join(path.read_text() for path in (ROOT / "so3_observer").rglob("*.py"))
    causes = {*re.findall(r'(?:warn|TransformError)\(\s*"(\w+)"', source), *EVENTS, *UPSTREAM_FIRST}
    manual = (ROOT / "docs/troubleshooting.md").read_text()
    assert len(causes) > 40 and [cause for cause in causes if f"`{cause}`" not in manual] == []
