"""Signals and GPUs in a run of several processes, and the manual's Slurm script."""

import os
import re
import signal
import socket
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

from syncdiff_jax.runtime import is_lead
from syncdiff_jax.training import cluster
from syncdiff_jax.training.signals import deferred_signals
from tests.support import ROOT, finish, start

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.thorough
def test_sigterm_ends_a_process_that_has_joined():
    script = "import signal, syncdiff_jax.training.cluster as c; c.join_cluster(); signal.raise_signal(15)"
    variables = {"JAX_COORDINATOR_ADDRESS": free_address(), "JAX_NUM_PROCESSES": 1, "JAX_PROCESS_ID": 0}
    finish(start([sys.executable, "-c", script], **variables), -signal.SIGTERM)


def test_a_signal_after_the_last_step_is_passed_on(request):
    # A shell starts its background jobs with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt), deferred_signals() as received:
        signal.raise_signal(signal.SIGINT)
        assert received() == signal.SIGINT


@pytest.fixture
def join(monkeypatch):
    """Joins a mock cluster. Returns what JAX was initialised with, or None, and the options that were set."""

    def run(variables, count=1):
        calls, settings = [], {}
        monkeypatch.setattr(os, "environ", variables)
        monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
        monkeypatch.setattr(jax, "process_count", lambda: count)
        monkeypatch.setattr(jax.config, "update", settings.__setitem__)
        cluster.join_cluster()
        return calls[0] if calls else None, settings

    return run


def slurm(tasks, nodes=1, **more):
    return {
        "SLURM_STEP_NUM_TASKS": str(tasks),
        "SLURM_STEP_NUM_NODES": str(nodes),
        "SLURM_LOCALID": "0",
    } | more


@pytest.mark.parametrize(
    ("tasks", "expected"),
    [
        # Each task's node, the GPUs that it sees, and the device files that it may open.
        ([("a", "0,1,2,3", "0123"), ("b", "0,1,2,3", "0123")], ["0,1,2,3"] * 2),
        ([("a", "4,5,6,7", "4567")] * 2 + [("b", "4,5,6,7", "4567")] * 4, ["0,1", "2,3", *"0123"]),
        ([("a", "0,1", "0123"), ("a", "2,3", "0123")] * 2, [*"0011"]),
        ([("a", "0,1", "01")] * 2 + [("a", "0,1", "23")] * 2, [*"0101"]),
        ([("a", "0,1", "01"), ("a", "0,1", "23")], ["0,1"] * 2),
        ([("a", "0", gpu) for gpu in "0123"], [*"0000"]),
    ],
    ids=["one a node", "unbound", "closest", "closest and confined", "two each", "one each"],
)
def test_the_tasks_that_see_the_same_gpus_share_them(join, monkeypatch, tasks, expected):
    store = {}
    client = SimpleNamespace(
        key_value_set=store.__setitem__, blocking_key_value_get=lambda key, _: store.get(key)
    )

    def own_gpus(rank, node, visible, files):
        state = SimpleNamespace(client=client, process_id=rank, num_processes=len(tasks))
        monkeypatch.setattr("jax._src.distributed.global_state", state)
        monkeypatch.setattr(jax.distributed, "is_initialized", lambda: False)
        monkeypatch.setattr(socket, "gethostname", lambda: node)
        monkeypatch.setattr(Path, "glob", lambda folder, _: [folder / f"nvidia{gpu}" for gpu in range(8)])
        monkeypatch.setattr(os, "access", lambda file, _: file.name[-1] in files)
        given, settings = join(slurm(len(tasks), CUDA_VISIBLE_DEVICES=visible))
        assert given["local_device_ids"] == []
        return settings["jax_cuda_visible_devices"]

    # In the first round, each task only tells the others what it sees.
    rounds = [[own_gpus(rank, *task) for rank, task in enumerate(tasks)] for _ in range(2)]
    assert rounds[1] == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (slurm(2, 2), []),
        (slurm(8, 2), None),
        (slurm(2, 2, CUDA_VISIBLE_DEVICES="0,1", JAX_LOCAL_DEVICE_IDS="1"), None),
    ],
)
def test_gpus_that_slurm_does_not_list_are_left_to_jax(join, variables, expected):
    given, settings = join(variables)
    assert (given["local_device_ids"], "jax_cuda_visible_devices" in settings) == (expected, False)


@pytest.mark.parametrize(
    ("has_terminal", "is_typed", "joins"), [(True, True, False), (True, False, True), (False, True, True)]
)
def test_a_command_typed_in_slurms_shell_runs_alone(
    join, monkeypatch, tmp_path, has_terminal, is_typed, joins
):
    monkeypatch.setattr(os, "ctermid", lambda: os.devnull if has_terminal else str(tmp_path / "none"))
    monkeypatch.setattr(os, "getpgid", lambda _: os.getpgrp() + is_typed)
    assert (join(slurm(4, SLURM_PTY_PORT="1", SLURM_TASK_PID="7"))[0] is not None) == joins


@pytest.mark.parametrize("has_tpu", [False, True])
def test_the_hosts_of_a_tpu_slice_join(join, monkeypatch, has_tpu):
    monkeypatch.setattr(cluster, "find_spec", lambda name: has_tpu)
    assert (join({})[0] is not None) == has_tpu


@pytest.mark.parametrize("index", [0, 1])
def test_a_slice_that_was_never_joined_has_one_lead(monkeypatch, index):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(jax, "process_index", lambda: index)
    assert is_lead() == (index == 0)


@pytest.mark.parametrize("count", [1, 2])
def test_several_processes_take_no_program_from_a_cache_on_any_backend(join, monkeypatch, count):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert join(slurm(count, count), count)[1].get("jax_enable_compilation_cache", True) == (count == 1)


@pytest.mark.thorough
def test_real_tasks_tell_one_another_which_gpus_they_see():
    script = "import jax, syncdiff_jax.training.cluster as c; c.join_cluster()"
    script += "; print('own', jax.config.values['jax_cuda_visible_devices'])"
    variables = slurm(
        2, CUDA_VISIBLE_DEVICES="0,1,2,3", JAX_PLATFORMS="cpu", JAX_COORDINATOR_ADDRESS=free_address()
    )
    tasks = [
        start([sys.executable, "-c", script], **variables, JAX_NUM_PROCESSES=2, JAX_PROCESS_ID=rank)
        for rank in (0, 1)
    ]
    assert [re.search("own (.*)", finish(task))[1] for task in tasks] == ["0,1", "2,3"]


@pytest.mark.parametrize(("status", "calls"), [(143, "scontrol requeue 7\n"), (0, ""), (1, "")])
def test_the_manuals_job_requeues_itself_only_when_told_to_stop(status, calls):
    script = re.search(
        r"#!/bin/bash\n(#SBATCH.*?)```", "".join(map(Path.read_text, ROOT.glob("docs/*.md"))), re.DOTALL
    )[1]
    stand_ins = f'srun() {{ return {status}; }}; scontrol() {{ echo scontrol "$@"; }}\n'
    assert finish(start(["bash", "-c", stand_ins + script], SLURM_JOB_ID=7), status) == calls
