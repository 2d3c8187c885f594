import errno
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from syncdiff_jax import InputError, runtime
from syncdiff_jax.io import files


def test_workers_follow_the_cores_unless_they_are_set(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 3)
    for text, count in (("", 3), ("20", 20)):
        monkeypatch.setenv("SYNCDIFF_WORKERS", text)
        assert runtime.worker_count() == count
    monkeypatch.setenv("SYNCDIFF_WORKERS", "0")
    with pytest.raises(InputError, match="SYNCDIFF_WORKERS must be"):
        runtime.worker_count()


def test_jax_keeps_its_programs_to_a_limit_and_xla_writes_nothing(monkeypatch, tmp_path):
    (folder := tmp_path / "compiled").mkdir()
    whole, broken = (f"jit_{name}-{'0' * 64}" for name in ("a", "b"))
    for name in (f"{whole}-cache", f"{whole}-atime", f"{broken}-cache"):
        (folder / name).touch()
    settings = {"jax_compilation_cache_dir": None}
    monkeypatch.setenv("SYNCDIFF_CACHE", str(tmp_path))
    monkeypatch.setenv("SYNCDIFF_CACHE_GB", "5")
    known = set(jax.config.values)
    monkeypatch.setattr(type(jax.config), "values", settings)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(runtime, "keep_freed_memory", lambda: None)
    runtime.tune_process()
    assert known >= set(settings)
    assert settings["jax_compilation_cache_max_size"] == 500_000_000
    assert settings["jax_persistent_cache_enable_xla_caches"] == "none"
    assert sorted(path.name for path in folder.iterdir()) == [f"{whole}-atime", f"{whole}-cache"]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_live_run_keeps_its_folder_and_a_killed_one_does_not(monkeypatch, tmp_path, code):
    def fail(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", fail)
    monkeypatch.setattr(files, "_LEASE_SECONDS", 0.6)
    with monkeypatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: "another-node")
        with files.locked(tmp_path / "live", "--workdir"):
            shutil.copytree(tmp_path / "live", tmp_path / "killed")
            with pytest.raises(InputError, match="another run"), ThreadPoolExecutor(1) as pool:
                pool.submit(files.locked(tmp_path / "live", "--workdir").__enter__).result()
    left = (tmp_path / "killed" / ".lock.lease").read_bytes()
    with files.locked(tmp_path / "killed", "--workdir"):
        assert (tmp_path / "killed" / ".lock.lease").read_bytes() != left
