import pytest

from syncdiff_jax import InputError, runtime


@pytest.mark.parametrize(
    ("groups", "files", "quotas"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, [1.5]),
        ("0::/pod/box", {"pod/cpu.max": "200000 100000", "pod/box/cpu.max": "max 100000"}, [2]),
        (
            "3:cpuset:/a\n2:cpu,cpuacct:/b",
            {"cpu/b/cpu.cfs_quota_us": "50", "cpu/b/cpu.cfs_period_us": "100"},
            [0.5],
        ),
        ("2:cpu:/docker/1", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, []),
    ],
)
def test_a_containers_quota_is_found(tmp_path, groups, files, quotas):
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(runtime.cpu_quotas(tmp_path)) == quotas


def test_workers_follow_the_quota_unless_they_are_set(monkeypatch):
    monkeypatch.setattr(runtime.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(runtime, "cpu_quotas", lambda: [8, 2.5])
    for text, count in (("", 3), ("20", 20)):
        monkeypatch.setenv("SYNCDIFF_WORKERS", text)
        assert runtime.worker_count() == count
    monkeypatch.setenv("SYNCDIFF_WORKERS", "0")
    with pytest.raises(InputError, match="SYNCDIFF_WORKERS must be"):
        runtime.worker_count()
