import shutil
import sys

import numpy as np
import pytest

from syncdiff_jax.data.memory import Memory
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.geometry import cache
from tests.support import K, finish, start


def store_of(folder):
    return ShapeStore(find_split("folder", str(folder), "train").entries, Memory(0), K)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SYNCDIFF_CACHE", str(tmp_path / "cache"))


@pytest.mark.parametrize("fault", ["empty", "truncated", "flipped byte", "older version", "another mesh"])
def test_a_faulty_entry_is_made_again(small_figures, fault):
    store = store_of(small_figures)
    store.preprocess([0, 1])
    expected, path = store.operators(0).basis, cache.entry_path(store.keys[0])
    content = bytearray(path.read_bytes())
    if fault == "older version":
        np.savez(path, **{**np.load(path), "version": 0, "basis": 0 * expected})
    elif fault == "another mesh":
        shutil.copyfile(cache.entry_path(store.keys[1]), path)
    else:
        content[len(content) // 2] ^= 255
        path.write_bytes(content[: {"empty": 0, "truncated": 5000, "flipped byte": None}[fault]])
    assert cache.read_entry(store.keys[0]) is None
    np.testing.assert_allclose(store.operators(0).basis, expected, atol=1e-5)
    assert cache.read_entry(store.keys[0]) is not None


def test_the_key_is_the_content_and_not_the_name(small_figures, tmp_path):
    copy = shutil.copytree(small_figures, tmp_path / "copy")
    before = store_of(copy)
    assert before.keys == store_of(small_figures).keys
    shutil.copyfile(before.entries[1].path, before.entries[0].path)
    assert store_of(copy).keys[0] == before.keys[1] != before.keys[0]


def test_processes_can_fill_one_cache_at_once(small_figures):
    script = f"""
from syncdiff_jax.data.memory import Memory
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.data.store import ShapeStore
from syncdiff_jax.geometry import cache
store = ShapeStore(find_split("folder", {str(small_figures)!r}, "train").entries, Memory(0), {K})
store.preprocess()
for _ in range(200):
    cache.write_entry(store.keys[0], cache.read_entry(store.keys[0]))
"""
    outputs = [finish(process) for process in [start([sys.executable, "-c", script]) for _ in range(2)]]
    assert "damaged" not in "".join(outputs)
    keys = store_of(small_figures).keys
    assert sorted(cache.entry_path(keys[0]).parent.iterdir()) == sorted(map(cache.entry_path, keys))


def test_memory_keeps_only_what_fits_its_budget():
    memory, made = Memory(2500e-9), []
    for key in (0, 1, 0, 2, 0, 1):
        memory.get(key, lambda key=key: made.append(key) or np.zeros(1000, np.uint8))
    assert made == [0, 1, 2, 1]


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
