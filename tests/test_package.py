"""The package as a whole: its import, its public names and its layers."""

import ast
import subprocess
import sys
from pathlib import Path

import ctrl_phase as ph

PACKAGE = Path(ph.__file__).parent
LAYERS = [
    {"_errors", "_checks", "_frozen", "_tables", "_axes", "_progress", "_numerics"},
    {"_models"},
    {"_analysis"},
    {"_design"},
    {"_simulation", "_records"},
    {"_comparison", "_plots"},
    {"_cli", "__init__", "__main__"},
]


def python(*words, cwd):
    command = [sys.executable, *words]
    return subprocess.run(
        command, cwd=cwd, capture_output=True, check=True, encoding="utf-8"
    ).stdout


def test_import_has_no_side_effects_and_loads_nothing_heavy(tmp_path):
    script = """
import sys, warnings, control, matplotlib
def state():
    return dict(control.config.defaults), repr(dict.items(matplotlib.rcParams)), warnings.filters[:]
before = state()
import ctrl_phase
print(state() == before, {"numba", "tqdm"} & set(sys.modules))
"""
    assert python("-c", script, cwd=tmp_path) == "True set()\n"


def test_it_runs_as_a_module_from_anywhere(tmp_path):
    assert "0.0440112" in python("-X", "utf8", "-m", "ctrl_phase", "compare", cwd=tmp_path)


def test_all_is_the_whole_public_interface():
    assert sorted(name for name in dir(ph) if not name.startswith("_")) == sorted(ph.__all__)
    assert all(getattr(ph, name).__doc__ for name in ph.__all__)
    assert not hasattr(ph, "kalman")


def test_imports_run_one_way():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    upward = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                target = node.module.split(".")[0]
                upward += [(parts, target)] if level[target] > level[parts[0]] else []
    assert upward == []
