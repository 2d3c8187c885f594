import errno
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from syncdiff_jax import InputError
from syncdiff_jax.data.preparing import Preparation, prepare_entries, preprocess
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.geometry import cache
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.io import caching
from tests.support import K, finish, start


def shapes_of(folder):
    return prepare_entries(find_split("folder", str(folder), "train").entries, Preparation(K), Memory(0))


def keys_of(folder):
    return [shape.key for shape in shapes_of(folder)]


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SYNCDIFF_CACHE", str(tmp_path / "cache"))


@pytest.mark.parametrize("fault", ["empty", "truncated", "flipped byte", "older version", "another mesh"])
def test_a_faulty_entry_is_made_again(small_figures, fault):
    shapes = shapes_of(small_figures)
    preprocess(shapes[:2])
    expected, path = shapes[0].operators.basis, cache.entry_path(shapes[0].key)
    content = bytearray(path.read_bytes())
    if fault == "older version":
        np.savez(path, **{**np.load(path), "version": 0, "basis": 0 * expected})
    elif fault == "another mesh":
        shutil.copyfile(cache.entry_path(shapes[1].key), path)
    else:
        content[len(content) // 2] ^= 255
        path.write_bytes(content[: {"empty": 0, "truncated": 5000, "flipped byte": None}[fault]])
    assert cache.read_entry(shapes[0].key) is None
    with threadpool_limits(1):  # As in every command: the number of BLAS threads changes the rounding.
        np.testing.assert_allclose(shapes[0].operators.basis, expected, atol=1e-5)
    assert cache.read_entry(shapes[0].key) is not None


def test_the_key_is_the_content_and_not_the_name(small_figures, tmp_path):
    copy = shutil.copytree(small_figures, tmp_path / "copy")
    before, paths = keys_of(copy), [shape.name for shape in shapes_of(copy)]
    assert before == keys_of(small_figures)
    shutil.copyfile(paths[1], paths[0])
    assert keys_of(copy)[0] == before[1] != before[0]


@pytest.mark.thorough
def test_processes_can_fill_one_cache_at_once(small_figures):
    script = f"""
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.data.preparing import Preparation, prepare_entries, preprocess
from syncdiff_jax.geometry import cache
entries = find_split("folder", {str(small_figures)!r}, "train").entries
shapes = prepare_entries(entries, Preparation({K}), Memory(0))
preprocess(shapes)
for _ in range(200):
    cache.write_entry(shapes[0].key, cache.read_entry(shapes[0].key))
"""
    outputs = [finish(process) for process in [start([sys.executable, "-c", script]) for _ in range(2)]]
    assert "damaged" not in "".join(outputs)
    keys = keys_of(small_figures)
    assert sorted(cache.entry_path(keys[0]).parent.iterdir()) == sorted(map(cache.entry_path, keys))


def test_memory_keeps_only_what_fits_its_budget():
    memory, made = Memory(2500e-9), []
    for key in (0, 1, 0, 2, 0, 1):
        memory.get(key, lambda key=key: made.append(key) or np.zeros(1000, np.uint8))
    assert made == [0, 1, 2, 1]


def test_memory_forgets_what_is_on_disk_first_but_leaves_it_half_of_the_budget():
    memory, made = Memory(4000e-9), []
    for key in "aABCDaCDbcCD":
        memory.get(key, lambda key=key: made.append(key) or np.zeros(1000, np.uint8), on_disk=key.isupper())
    assert "".join(made) == "aABCDbc"


@pytest.mark.thorough
def test_a_truncated_compiled_program_is_dropped_quietly(tmp_path):
    script = """
import jax
from syncdiff_jax.runtime import tune_process
tune_process()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: 2 * x)(21))
"""
    finish(start([sys.executable, "-c", script]))
    (entry,) = (tmp_path / "cache" / "compiled").glob("*lambda*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[:100])
    assert finish(start([sys.executable, "-c", script])) == "42\n"
    assert len(entry.read_bytes()) > 100


def entries():
    return {path.stem: path.stat().st_size for path in cache.entry_path("").parent.glob("*.npz")}


def test_the_least_recently_used_entry_makes_room_and_a_users_file_never_does(small_figures, monkeypatch):
    operators, (first, second, third) = shapes_of(small_figures)[0].operators, (32 * digit for digit in "123")
    ((key, size),) = entries().items()
    (notes := cache.entry_path("notes")).write_text("mine")
    monkeypatch.setenv("SYNCDIFF_CACHE_GB", str(2.5e-9 * size))
    cache.write_entry(first, operators)
    for age, path in enumerate([notes, *map(cache.entry_path, (key, first))]):
        os.utime(path, (age, age))
    assert cache.read_entry(key)
    cache.write_entry(second, operators)
    assert set(entries()) == {"notes", key, second}
    monkeypatch.setenv("SYNCDIFF_CACHE_GB", "0")
    cache.write_entry(third, operators)
    assert set(entries()) == {"notes"}
    monkeypatch.setenv("SYNCDIFF_CACHE_GB", "50 MB")
    with pytest.raises(InputError, match="SYNCDIFF_CACHE_GB must be a number"):
        cache.write_entry(third, operators)


def test_writers_at_once_keep_to_the_limit(monkeypatch):
    monkeypatch.setenv("SYNCDIFF_CACHE_GB", "4e-6")
    sizes = []

    def write(stream):
        stream.write(bytes(1000))
        sizes.append(1000 + sum(entries().values()))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: caching.store(cache.entry_path(f"{key:032}"), 1000, write), range(20)))
    assert (len(sizes), max(sizes)) == (20, 3000)


@pytest.mark.parametrize("fault", ["no folder", "no home", "full disk"])
def test_a_cache_that_cannot_be_written_gives_one_warning(
    small_figures, tmp_path, monkeypatch, caplog, fault
):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if fault == "full disk":
        monkeypatch.setattr(os, "fsync", fail)
    else:
        (tmp_path / "file").touch()
        monkeypatch.setenv(
            "SYNCDIFF_CACHE", f"{tmp_path}/file/c" if fault == "no folder" else "~no-such-user/c"
        )
        assert caching.folder_for("figures").parent.is_dir()
    preprocess(shapes := shapes_of(small_figures)[:2])
    assert shapes[0].operators.basis.shape[1] == K
    assert [record.levelname for record in caplog.records if "SYNCDIFF_CACHE" in record.message] == [
        "WARNING"
    ]
    assert not list(tmp_path.glob("cache/*/*"))
