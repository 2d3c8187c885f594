import json
import os
from pathlib import Path

import pytest

from syncdiff_jax import InputError
from syncdiff_jax.cli import main
from syncdiff_jax.io.ownership import RECORD, OutputFolder


def write(folder, texts, **options):
    with folder.writing(**options) as scratch:
        for name, text in texts.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text(text)


def contents(path):
    files = (each for each in path.rglob("*") if each.is_file() and each.name != RECORD)
    return {each.relative_to(path).as_posix(): each.read_text() for each in files}


def test_our_files_are_replaced_and_removed_and_no_others(tmp_path):
    ours = OutputFolder(tmp_path, "match")
    write(ours, {"a": "1", "maps/b": "1", "c": "1"})
    write(OutputFolder(tmp_path, "transfer"), {"d": "1"})
    (tmp_path / "c").write_text("edited")
    write(ours, {"a": "2"})
    assert contents(tmp_path) == {"a": "2", "c": "edited", "d": "1"}
    ours.clear()
    assert contents(tmp_path) == {"c": "edited", "d": "1"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("own", "was not written by"),
        ("edited", "was changed since"),
        ("input", "is an input"),
        ("folder", "is a folder"),
        ("link", "is no ordinary file"),
    ],
)
def test_anything_else_is_refused_by_name(tmp_path, name, cause):
    write(OutputFolder(tmp_path, "match"), {"edited": "1", "input": "1", "a": "1"})
    for each in ("own", "edited"):
        (tmp_path / each).write_text("the user's")
    (tmp_path / "folder").mkdir()
    (tmp_path / "link").symlink_to("gone")
    ours, before = OutputFolder(tmp_path, "match", [tmp_path / "folder/../input"]), contents(tmp_path)
    for attempt in (lambda: ours.check(["a", name]), lambda: write(ours, {"a": "2", name: "2"})):
        with pytest.raises(InputError, match=f"{name}: {cause}"):
            attempt()
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moves", range(7))
def test_an_interruption_leaves_every_file_ours_and_no_mixture_marked_whole(tmp_path, monkeypatch, moves):
    ours, left, replace = OutputFolder(tmp_path, "match"), iter(range(moves)), Path.replace
    write(ours, dict.fromkeys("abc", "1"))

    def interrupted(*paths):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        with pytest.raises(KeyboardInterrupt):
            write(ours, dict.fromkeys("abc", "2"), last="a")
    assert "a" not in contents(tmp_path) or len(set(contents(tmp_path).values())) == 1
    (tmp_path / ".syncdiff-partial-killed").mkdir()
    write(ours, {"a": "3"})
    assert sorted(os.listdir(tmp_path)) == [RECORD, "a"]  # noqa: PTH208


def test_a_record_is_versioned_and_names_nothing_outside_its_folder(tmp_path):
    write(ours := OutputFolder(tmp_path / "out", "match"), {"a": "1"})
    (tmp_path / "a").write_text("1")
    record = tmp_path / "out" / RECORD
    record.write_text(record.read_text().replace('"a"', '"../a"'))
    write(ours, {"b": "1"})
    assert (tmp_path / "a").exists()
    record.write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="upgrade"):
        ours.check(["b"])


@pytest.mark.parametrize(("name", "cause"), [("preview.png", "was not written"), ("map.txt", "is an input")])
def test_match_refuses_before_it_reads_a_mesh(tmp_path, capsys, name, cause):
    (tmp_path / name).write_text("0\n1\n2\n")
    marks = [str(tmp_path / "map.txt")] * 2
    assert main(["match", "gone.ply", "gone.ply", "--out", str(tmp_path), "--landmarks", *marks]) == 2
    assert f"{name}: {cause}" in capsys.readouterr().err


def test_another_hosts_scratch_stays_until_it_is_stale(tmp_path, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", lambda *_: None)  # As NFS shows it to others.
    folder = OutputFolder(tmp_path, "match")
    with folder.writing() as scratch:
        monkeypatch.setattr("socket.gethostname", lambda: "another-node")
        with folder.writing():
            assert scratch.is_dir()
    (stale := tmp_path / scratch.name).mkdir()
    os.utime(stale, (0, 0))
    with folder.writing():
        assert not stale.exists()
