"""Times preprocessing into an empty cache beside URSSM's, and how soon a second run starts training.

URSSM's time leaves out its reading of files and its tables of all geodesic distances.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from harness import check_reference, parser, report, seconds_of

from syncdiff_jax.data.preparing import Preparation, prepare_entries, preprocess
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import Operators
from syncdiff_jax.runtime import tune_process


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", required=True, metavar="FAUST_r")
    flags.add_argument("--reference", required=True, type=Path, metavar="PATH", help="a checkout of URSSM")
    flags.add_argument("--meshes", type=int, default=20)
    options = flags.parse_args()
    check_reference(flags, options.reference)
    import torch
    from baselines.urssm_modules import urssm_module

    tune_process()
    get_operators = urssm_module(options.reference, "utils.geometry_util").get_operators
    entries = find_split("faust", options.data, "train").entries[: options.meshes]

    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, SYNCDIFF_CACHE=folder):
        prepared, differences = partial(prepare_entries, entries, Preparation(), Memory(0)), []
        seconds = {"scipy": seconds_of(lambda: preprocess(prepared())), "urssm": 0.0}
        for ours in (shape.operators for shape in prepared()):
            started = time.perf_counter()
            theirs = get_operators(
                torch.tensor(ours.vertices), torch.tensor(ours.faces).long(), 200, None, folder
            )
            seconds["urssm"] += time.perf_counter() - started
            differences.append(_differences(ours, *theirs[1:]))
    _seconds_to_first_step(options.data)
    figures = {
        "meshes": len(entries),
        "seconds": seconds,
        "speedup": seconds["urssm"] / seconds["scipy"],
        "largest_relative_difference": {
            name: max(row[name] for row in differences) for name in differences[0]
        },
        "second_run_seconds_to_first_step": _seconds_to_first_step(options.data),
    }
    report(figures, options.json)


def _differences(
    ours: Operators,
    mass: torch.Tensor,
    _: torch.Tensor,
    values: torch.Tensor,
    vectors: torch.Tensor,
    *gradients: torch.Tensor,
) -> dict[str, float]:
    def relative(first: np.ndarray, second: torch.Tensor) -> float:
        return float(np.linalg.norm(first - second.numpy()) / np.linalg.norm(first))

    # Eigenvectors have no fixed sign, and close ones mix, so ours are projected on the span of theirs.
    low = torch.tensor(ours.basis[:, : ours.gradient_x.shape[1]])
    return {
        "mass": relative(ours.mass, mass),
        "eigenvalues": relative(ours.eigenvalues, values),
        "eigenvectors": relative(low.numpy(), vectors @ (vectors.T @ (mass[:, None] * low))),
        "gradients": max(
            relative(a, b @ low) for a, b in zip((ours.gradient_x, ours.gradient_y), gradients, strict=True)
        ),
    }


def _seconds_to_first_step(data: str) -> float:
    """From the launch of the paper's recipe until its first step is logged."""
    with tempfile.TemporaryDirectory() as workdir:
        started = time.perf_counter()
        command = [
            sys.executable,
            "-m",
            "syncdiff_jax",
            "train",
            "--config=faust",
            f"--config.data.root={data}",
        ]
        command += ["--config.train.log_every=1", "--config.train.checkpoint_every=1", f"--workdir={workdir}"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while not any(b"train/loss" in path.read_bytes() for path in Path(workdir).glob("logs/*")):
                if run.poll() is not None:
                    raise SystemExit(f"failed: {' '.join(command)}")
                time.sleep(0.05)
            run.kill()
        return time.perf_counter() - started


if __name__ == "__main__":
    main()
