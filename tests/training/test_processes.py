"""Real processes: killed, signalled, out of disk, and spread over devices and hosts."""

import json
import random
import signal
import socket
import sys
import time

import pytest

from syncdiff_jax import load_weights, stage
from syncdiff_jax.training.checkpoints import load_newest
from tests.support import K, assert_trees_close, finish, start, train_command, wait_for

pytestmark = [pytest.mark.thorough, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]

LONG = {"train.stages": (stage(100, 64, 8, 2e-3), stage(60, 0, K)), "train.checkpoint_every": 8}


def newest_step(workdir):
    return max((int(path.name[5:]) for path in workdir.glob("checkpoints/step_*")), default=0)


@pytest.fixture(scope="module")
def unbroken(small_figures, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    finish(start(train_command(small_figures, workdir, **LONG)))
    return load_newest(workdir / "checkpoints"), json.loads((workdir / "metrics.json").read_text())


def assert_ends_like(unbroken, command, workdir):
    step = newest_step(workdir)
    assert 0 < step < 160
    assert f"resuming from step {step}\n" in finish(start(command))
    assert_trees_close(load_newest(workdir / "checkpoints").state, unbroken[0].state, 0)
    assert_trees_close(load_weights(workdir).params, unbroken[0].state.params, 0)
    assert json.loads((workdir / "metrics.json").read_text())["pck"] == unbroken[1]["pck"]


def test_the_demo_killed_at_random_moments_ends_bit_identical(small_figures, unbroken, tmp_path):
    command, rng = train_command(small_figures, tmp_path, **LONG), random.Random(0)
    for step, during_a_save in ((8, False), (40, True), (104, False)):
        process = start(command)
        wait_for(lambda step=step: newest_step(tmp_path) >= step, process)
        if during_a_save:
            wait_for(lambda: any(tmp_path.glob("checkpoints/scratch/state.*")), process)
        time.sleep(rng.uniform(0, 0.005 if during_a_save else 0.08))
        process.kill()
        finish(process, -signal.SIGKILL)
    assert_ends_like(unbroken, command, tmp_path)


def test_signals_save_first_and_a_full_disk_spares_earlier_checkpoints(small_figures, unbroken, tmp_path):
    # No checkpoint is due, so only a signal can make one.
    rare = train_command(small_figures, tmp_path, **{**LONG, "train.checkpoint_every": 1000})
    for number in (signal.SIGINT, signal.SIGTERM):
        before, logs = newest_step(tmp_path), set(tmp_path.glob("logs/*"))
        process = start(rare)
        wait_for(
            lambda logs=logs: any(b"loss" in p.read_bytes() for p in set(tmp_path.glob("logs/*")) - logs),
            process,
        )
        process.send_signal(number)
        output = finish(process, 128 + number)
        assert f"saved at step {newest_step(tmp_path)};" in output
        assert newest_step(tmp_path) > before

    # A limit on file sizes makes writes fail as a full disk does, and needs no special mount.
    # Python itself would leave truncated bytecode behind.
    command, before = train_command(small_figures, tmp_path, **LONG), newest_step(tmp_path)
    output = finish(
        start(["sh", "-c", 'ulimit -f 16; exec "$@"', "sh", *command], PYTHONDONTWRITEBYTECODE=1), 1
    )
    assert "Earlier checkpoints are whole" in output
    assert "Traceback" not in output
    assert newest_step(tmp_path) == before
    assert_ends_like(unbroken, command, tmp_path)


def start_two(command, caches):
    """Each has a cache of its own, as on the local disks of two nodes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [
        start(
            command,
            JAX_COORDINATOR_ADDRESS=address,
            JAX_NUM_PROCESSES=2,
            JAX_PROCESS_ID=i,
            SYNCDIFF_CACHE=caches / str(i),
        )
        for i in (0, 1)
    ]


def logged_losses(workdir):
    from tensorboardX.proto.event_pb2 import Event

    losses = {}
    for path in sorted(workdir.glob("logs/*")):
        records = path.read_bytes()
        while records:
            size = int.from_bytes(records[:8], "little")
            event, records = Event.FromString(records[12 : 12 + size]), records[16 + size :]
            losses.update((event.step, v.simple_value) for v in event.summary.value if v.tag == "train/loss")
    return losses


SHARED = {
    "train.batch_size": 4,
    "train.log_every": 1,
    "train.stages": (stage(6, 64, 8),),
}


@pytest.fixture(scope="module")
def one_device(small_figures, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("one_device")
    finish(start(train_command(small_figures, workdir, **SHARED)))
    return workdir


@pytest.mark.parametrize("spread", ["four devices", "two processes"])
def test_data_parallel_runs_equal_one_device(small_figures, one_device, tmp_path, spread):
    command = train_command(small_figures, tmp_path, **SHARED)
    for process in (
        start_two(command, tmp_path / "caches")
        if spread == "two processes"
        else [start(command, JAX_NUM_CPU_DEVICES=4)]
    ):
        assert "to use them all" not in finish(process)
    assert len(logged_losses(tmp_path)) == 6
    assert logged_losses(tmp_path) == pytest.approx(logged_losses(one_device), rel=1e-3)
    spread_out, alone = (
        json.loads((workdir / "metrics.json").read_text()) for workdir in (tmp_path, one_device)
    )
    for name in ("pairs", "geodesic_error_x100", "auc", "coverage", "round_trip_error_x100"):
        assert spread_out[name] == pytest.approx(alone[name], rel=0.02)


def test_when_one_process_dies_the_other_fails_and_the_pair_resumes(small_figures, tmp_path):
    command = train_command(small_figures, tmp_path, **{**SHARED, "train.steps": 40})
    for victim in (1, 0):
        processes, before = start_two(command, tmp_path / "caches"), newest_step(tmp_path)
        try:
            wait_for(lambda before=before: newest_step(tmp_path) > before, processes[0])
        finally:
            processes[victim].kill()
        for process in processes:
            finish(process, status=None, timeout=90)
    step = newest_step(tmp_path)
    outputs = [finish(process) for process in start_two(command, tmp_path / "caches")]
    assert f"resuming from step {step}\n" in outputs[0]
    assert step < load_weights(tmp_path).provenance["steps"] == 40
