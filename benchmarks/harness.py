"""What the benchmarks share: flags, interleaved timing, child processes, and output."""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from syncdiff_jax.io.files import write_text
from syncdiff_jax.runtime import core_count

# What the modules that we take from URSSM import, beyond our own dependencies.
_REFERENCE_NEEDS = {"torch": "torch", "sklearn": "scikit-learn"}


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    return flags


def check_reference(flags: argparse.ArgumentParser, checkout: Path) -> None:
    """Ends with what to install, unless URSSM's modules can be imported."""
    if not (checkout / "networks" / "diffusion_network.py").is_file():
        flags.error(f"{checkout}: not a checkout of URSSM: networks/diffusion_network.py is missing")
    if missing := [package for module, package in _REFERENCE_NEEDS.items() if not find_spec(module)]:
        flags.error(f"--reference needs URSSM's dependencies: pip install {' '.join(missing)}")


def seconds_of(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def interleaved(functions: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds. Taking turns spreads the machine's noise over all of them."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            time.sleep(0.2)  # The last library's idle threads spin for a while.
            times[name].append(seconds_of(function))
    return {name: statistics.median(values) for name, values in times.items()}


def run_child(
    arguments: Sequence[Any], cwd: Path | None = None, merge: bool = False, **environment: Any
) -> tuple[str, float, float]:
    """Runs Python in a new process. Returns its output, its seconds and its peak resident memory in GB."""
    started = time.perf_counter()
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    command, errors = [sys.executable, *map(str, arguments)], subprocess.STDOUT if merge else None
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=errors, text=True, env=variables, cwd=cwd
    ) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        print(output, file=sys.stderr)
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    unit = 1 if sys.platform == "darwin" else 1024
    return output, time.perf_counter() - started, usage.ru_maxrss * unit / 1e9


def run_syncdiff(words: Sequence[Any], cache: Path, checkout: Path | None = None) -> tuple[str, float, float]:
    """The command of this checkout, or of another. It runs there, so paths must be absolute."""
    folder = checkout or Path(__file__).parent.parent
    # Without bytecode, which pip writes and some installers do not, every launch would compile JAX's source.
    variables = {"SYNCDIFF_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    return run_child(["-m", "syncdiff_jax", *words], folder, True, **variables)


def recorded(path: Path | None) -> dict[str, Any]:
    return json.loads(path.read_text()) if path and path.exists() else {}


def report(figures: dict[str, Any], path: Path | None, quietly: bool = False) -> None:
    import jax

    machine = {"cores": core_count(), "cpu": platform.machine(), "device": jax.devices()[0].device_kind}
    text = json.dumps({"format_version": 1, **figures, "machine": machine, "jax": jax.__version__}, indent=1)
    if not quietly:
        print(text)
    if path:
        write_text(path, text + "\n")
