"""Signals and GPUs in a run of several processes, and the manual's Slurm script."""

import os
import re
import signal
import socket
import sys

import jax
import pytest

from syncdiff_jax.training.cluster import join_cluster
from syncdiff_jax.training.signals import deferred_signals
from tests.support import ROOT, finish, start

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def test_sigterm_ends_a_process_that_has_joined():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = "import signal, syncdiff_jax.training.cluster as c; c.join_cluster(); signal.raise_signal(15)"
    variables = {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": 1, "JAX_PROCESS_ID": 0}
    finish(start([sys.executable, "-c", script], **variables), -signal.SIGTERM)


def test_a_signal_after_the_last_step_is_passed_on(request):
    # A shell starts its background jobs with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt), deferred_signals() as received:
        signal.raise_signal(signal.SIGINT)
        assert received() == signal.SIGINT


@pytest.mark.parametrize(
    ("tasks", "local", "variables", "expected"),
    [
        ("1(x2)", 0, {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [0, 1, 2, 3]),
        ("1(x2)", 0, {}, []),
        ("4(x2)", 3, {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [3]),
        ("4,2(x3)", 1, {"ROCR_VISIBLE_DEVICES": "4,5,6,7"}, [2, 3]),
        ("4(x2)", 3, {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ("2(x2)", 1, {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        ("4(x2)", 2, {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_PER_TASK": "1"}, [2]),
        ("2(x2)", 1, {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_PER_TASK": "a100:2"}, [2, 3]),
        ("4(x2)", 3, {}, None),
        ("1(x2)", 0, {"CUDA_VISIBLE_DEVICES": "0,1", "JAX_LOCAL_DEVICE_IDS": "1"}, None),
    ],
)
def test_the_tasks_of_a_slurm_node_share_all_its_gpus(monkeypatch, tasks, local, variables, expected):
    step = {"STEP_NUM_TASKS": "8", "STEP_TASKS_PER_NODE": tasks, "NODEID": "1", "LOCALID": str(local)}
    monkeypatch.setattr(os, "environ", variables | {f"SLURM_{name}": value for name, value in step.items()})
    given = {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: given.update(options))
    join_cluster()
    assert given["local_device_ids"] == expected


@pytest.mark.parametrize(("status", "calls"), [(143, "scontrol requeue 7\n"), (0, ""), (1, "")])
def test_the_manuals_job_requeues_itself_only_when_told_to_stop(status, calls):
    script = re.search(r"#!/bin/bash\n(.*?)```", (ROOT / "docs" / "long-runs.md").read_text(), re.DOTALL)[1]
    stand_ins = f'srun() {{ return {status}; }}; scontrol() {{ echo scontrol "$@"; }}\n'
    assert finish(start(["bash", "-c", stand_ins + script], SLURM_JOB_ID=7), status) == calls
