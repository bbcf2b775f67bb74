import importlib
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["dmctl", "dmctl.optics", "dmctl.drivers", "dmctl.calibration", "dmctl.sim"]


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join(("dmctl", *path.parent.relative_to(ROOT).parts)).replace("dmctl.dmctl", "dmctl")
        for top in ("dmctl", "drivers", "calibration", "sim")
        for path in (ROOT / top).rglob("*.*")
        if path.suffix in (".py", ".js", ".c")
    ]
    assert set(listed) == set(found)


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_loads_and_is_documented(package):
    module = importlib.import_module(package)
    assert all(getattr(module, name).__doc__ for name in module.__all__)


def run_in(folder, program):
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_it_runs_among_a_labs_own_modules_of_the_same_names(tmp_path):
    for name in ("drivers", "calibration", "sim"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    program = "import dmctl\nwith dmctl.Controller.open() as bench: print(bench.measure().unit)"
    assert run_in(tmp_path, program) == "W\n"


def test_the_client_and_the_help_load_nothing_heavy():
    loaded = run_in(
        ROOT, "import sys, dmctl.cli.main; from dmctl import Client; print(*sys.modules)"
    )
    assert not {"numpy", "scipy", "matplotlib", "h5py", "rich", "pyvisa"} & set(loaded.split())
