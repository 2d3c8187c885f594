"""Runs R's scripts in a test."""

import shutil
import subprocess

import pytest

_LACKING = 77


def run_r(folder, script, *packages):
    """Skips the test without R, or without one of the packages."""
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    checks = (f'if (!require("{name}", quietly = TRUE)) quit(status = {_LACKING})' for name in packages)
    (folder / "script.R").write_text("\n".join(["options(rgl.useNULL = TRUE)", *checks, script]))
    done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode == _LACKING:
        pytest.skip(f"needs R's {' and '.join(packages)}")
    assert done.returncode == 0, done.stderr
    return done.stdout
