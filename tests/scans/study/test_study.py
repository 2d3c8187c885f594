"""A study under random additions, removals, edits and interruptions. Only the matching is stood in for."""

import csv
import json
import random
import shutil
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from syncdiff_jax import InputError, Mesh, register, save_mesh, transfer
from syncdiff_jax.cli import main
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.geometry.surface_points import at_vertices
from syncdiff_jax.io.landmarks.kinds import read_specimens
from syncdiff_jax.scans.study import members, processes, references, workers
from syncdiff_jax.scans.study.cycles import CoarseMatch
from tests.scans.results.made import made, made_match

NAMES, MARKS, STEPS = "abcde", [0, 3, 5, 20], 14
# The stand-in doubts every match with the bone of this seed. The other is given in another unit.
STRANGER, TINY = 5, 6
TABLES = (
    "landmarks.tps",
    "spread.csv",
    "procrustes.csv",
    "scores.csv",
    "landmark_procrustes.csv",
    "landmark_scores.csv",
)


@cache
def bone(seed):
    mesh = make_bone(seed, subdivisions=2)
    return Mesh(mesh.vertices / (1000 if seed == TINY else 1), mesh.faces)


def twins(source, target, method, mirror="auto", is_guided=False):
    """The bones' vertices correspond by number."""
    meshes = [side.surface.original for side in (target, source)]
    found = made(source, target, *(at_vertices(mesh, np.arange(162)) for mesh in meshes), method)
    is_strange = [np.allclose(mesh.vertices, bone(STRANGER).vertices) for mesh in meshes]
    is_doubtful = is_strange[0] != is_strange[1] and not is_guided
    return replace(found, mirrored=mirror == "yes", warning="it is strange" if is_doubtful else None)


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    """Each result names all that it was made from, so one that is stale differs from a fresh one."""

    def direct_match(template, shape, mirror, **_):
        places, method = shape.operators.vertices[:200], f"{template.key[:9]} {shape.key[:9]} {mirror}"
        return CoarseMatch(False, places, np.arange(200), float(shape.key != template.key), 0.9, method)

    def matched(job, task, direct, neighbours):
        method = " ".join([direct.method, *(one.name + found.method for one, found in neighbours)])
        return twins(job.template.input, task.member.input, method, task.mirror), 0.0

    def guided(source, target, options, placed):
        method = f"{options.mirror} {[one.landmarks.positions.sum() for one in placed]}"
        return twins(source, target, method, options.mirror, is_guided=True)

    monkeypatch.setattr(workers, "direct_match", direct_match)
    monkeypatch.setattr(workers, "_matched", matched)
    monkeypatch.setattr(workers, "match_inputs", guided)
    monkeypatch.setattr(
        references, "_registered", lambda _, *both: twins(*(one.member.input for one in both), "")
    )
    monkeypatch.setattr(processes, "worker_count", lambda: 1)
    monkeypatch.setattr("os.fsync", lambda _: None)


class Killed(BaseException):
    pass


@contextmanager
def killed_after(changes):
    """From then on no file changes, as after SIGKILL, so nothing is cleaned up either."""
    left = iter(range(changes))

    def mortal(function):
        def call(*arguments, **options):
            if next(left, None) is None:
                raise Killed
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for owner, name in ((Path, "replace"), (Path, "rename"), (Path, "rmdir"), (shutil, "rmtree")):
            patch.setattr(owner, name, mortal(getattr(owner, name)))
        unlink = Path.unlink
        patch.setattr(
            Path, "unlink", lambda path, **options: path.exists() and mortal(unlink)(path, **options)
        )
        yield


def table(points):
    return "x,y,z\n" + "".join(f"{x!r},{y!r},{z!r}\n" for x, y, z in np.asarray(points).tolist())


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def names_in(path):
    if path.suffix == ".tps":
        return [line[3:] for line in path.read_text().splitlines() if line.startswith("ID=")]
    return list(dict.fromkeys(row["name"] for row in rows_of(path)))


def visible_files(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path: (folder / path).read_bytes() for path in paths if not any(p[0] == "." for p in path.parts)}


class Study:
    """`own` has every file that the user has written or edited in the output folder."""

    def __init__(self, root, seed=0):
        self.root, self.out, self.rng, self.own = root, root / "out", random.Random(seed), {}
        self.seeds, self.options, self.moved = {}, {}, set()
        for index, name in enumerate("abc"):
            self.put(name, index)
        self.use_template("a")

    def put(self, name, seed):
        self.seeds[name] = seed
        save_mesh(self.root / "in" / f"{name}.ply", bone(seed))

    def use_template(self, name, carried=("marks.csv",)):
        (self.root / "marks.csv").write_text(table(bone(self.seeds[name]).vertices[MARKS]))
        np.savetxt(self.root / "labels.txt", np.arange(162) % self.rng.choice([3, 4]), "%d")
        self.options |= {
            "template": self.root / "in" / f"{name}.ply",
            "carry": [self.root / one for one in carried],
        }

    def write(self, name, text):
        (self.out / name).parent.mkdir(parents=True, exist_ok=True)
        (self.out / name).write_text(text)
        self.own[name] = text

    def withdraw(self, name):
        (self.out / name).unlink()
        del self.own[name]

    def run(self, out=None):
        result = register(self.root / "in", out=out or self.out, **self.options)
        self.check_tables(out or self.out, result)
        return result

    def main(self):
        """The command, without the flags of the first run."""
        return main(["register", str(self.root / "in"), "--out", str(self.out)])

    def check_tables(self, out, result):
        """No number is from a doubtful specimen, unless the user accepted it, guided it or moved a point."""
        template, accepted = self.seeds[self.options["template"].stem], self.own.get("accept.txt", "").split()
        strange = {name for name, seed in self.seeds.items() if (seed == STRANGER) != (template == STRANGER)}
        doubtful = {name for name in strange if name not in accepted and f"{name}/guide.csv" not in self.own}
        for path in (out / name for name in TABLES if name not in self.own and (out / name).exists()):
            exempt = self.moved if path.name.startswith(("landmark", "spread")) else set()
            exempt = {name for name, text in exempt if self.own.get(f"{name}/marks.csv") == text}
            assert not (doubtful - exempt) & {*names_in(path)}, path
        assert not doubtful & {*result.names} and len(np.load(out / "registered.npy")) == len(result.names)
        is_tiny = {
            self.seeds[name] == TINY for name in result.names if name in self.seeds and name not in accepted
        }
        assert len(is_tiny) < 2
        for name in doubtful:
            ours = {path.name for path in (out / name).glob("[!.]*") if f"{name}/{path.name}" not in self.own}
            assert ours <= {"match.npz", "viewer.html", "preview.png"}

    def save_unchanged(self, name):
        """As an editor would, with fewer digits. Of a withheld specimen, `transfer` gives the points."""
        path = self.out / name / "marks.csv"
        if not path.exists():
            transfer(
                path.parent, self.root / "marks.csv", to="target", out=self.root / "seen.csv", accept=True
            )
        points = np.loadtxt(path if path.exists() else self.root / "seen.csv", delimiter=",", skiprows=1)
        self.write(f"{name}/marks.csv", table(points.astype(np.float32)))

    def run_past_refusals(self):
        """The user moves away what a refusal names."""
        while True:
            try:
                return self.run()
            except InputError as error:
                self.check()
                named = [name for name in self.own if f"{self.out / name}: " in str(error)]
                assert named, error
                for name in named:
                    self.withdraw(name)

    def check(self):
        assert {name: (self.out / name).read_text() for name in self.own} == self.own

    def change(self):
        rng, name = self.rng, self.rng.choice(sorted(self.seeds))
        others = sorted({*NAMES} - {self.options["template"].stem})
        points, written = bone(self.seeds[name]).vertices[MARKS], sorted(visible_files(self.out))
        steps = [
            "put",
            "remove",
            "template",
            "correct",
            "save",
            "guide",
            "exclude",
            "accept",
            "own",
            "undo",
            "lose",
        ]
        match rng.choice(steps):
            case "put":
                self.put(rng.choice(others), rng.choice([*range(7), STRANGER, STRANGER]))
            case "remove" if name in others:
                (self.root / "in" / f"{name}.ply").unlink()
                del self.seeds[name]
            case "template":
                self.use_template(name, rng.sample(["marks.csv", "labels.txt"], rng.randrange(3)))
                self.options |= {"keep_size": rng.random() < 0.5, "mirror": rng.choice(["auto", "no"])}
            case "correct":
                self.write(f"{name}/marks.csv", text := table(points * rng.uniform(1.01, 1.03)))
                self.moved.add((name, text))
            case "save" if Path(name, "match.npz") in written and f"{name}/marks.csv" not in self.own:
                with suppress(InputError):
                    self.save_unchanged(name)
            case "accept":
                self.write("accept.txt", "\n".join(rng.sample(NAMES, 2)))
            case "guide":
                self.write(f"{name}/guide.csv", table(points * rng.uniform(1, 1.001)))
            case "exclude":
                self.write("exclude.txt", "\n".join(rng.sample(others, 2)))
            case "own":
                files = ["landmarks.tps", "quality.csv", "notes.txt", f"{name}/map.txt", f"{name}/labels.txt"]
                self.write(rng.choice(files), f"the user's {rng.random()}")
            case "undo" if self.own:
                self.withdraw(rng.choice(sorted(self.own)))
            case "lose" if ours := [p for p in written if str(p) not in self.own and p.suffix != ".json"]:
                (self.out / rng.choice(ours)).unlink()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 40))]
)
def test_no_byte_of_the_users_is_lost_no_doubtful_number_passes_and_the_end_equals_a_fresh_run(
    seed, tmp_path
):
    study = Study(tmp_path, seed)
    for _ in range(STEPS):
        for _ in range(study.rng.randrange(1, 4)):
            study.change()
        with killed_after(study.rng.randrange(study.rng.choice([10, 40, 120]))), suppress(InputError):
            study.run()
        study.check()
    study.use_template(study.options["template"].stem, [path.name for path in study.options["carry"]])
    for name in [name for name in study.own if name == f"{study.options['template'].stem}/guide.csv"]:
        study.withdraw(name)
    study.run_past_refusals()
    study.check()
    for name, text in study.own.items():
        (tmp_path / "fresh" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fresh" / name).write_text(text)
        if (history := (study.out / name).with_name(".transferred.npz")).exists():
            shutil.copy(history, (tmp_path / "fresh" / name).parent)
    study.run(tmp_path / "fresh")
    found, wanted = visible_files(study.out), visible_files(tmp_path / "fresh")
    assert [name for name in {*found, *wanted} if found.get(name) != wanted.get(name)] == []
    assert {path.name for path in study.out.iterdir()} == {
        path.name for path in (tmp_path / "fresh").iterdir()
    }


def test_corrections_reach_the_tables_and_can_be_taken_back(tmp_path, caplog):
    study = Study(tmp_path)
    (tmp_path / "marks.csv").write_text(
        "label,x,y,z\n" + "".join(f"p{at},{','.join(map(str, bone(0).vertices[at]))}\n" for at in MARKS)
    )
    (tmp_path / "in" / "notes.docx").write_text("notes")
    study.run()
    shutil.copytree(study.out / "c", study.out / "copy of c")
    header, *rows = (study.out / "b" / "marks.csv").read_text().splitlines()
    study.write("b/marks.csv", "\n".join([header, rows[3], "p0,5,0.2,0.3", rows[1]]))
    study.write("exclude.txt", "# Not sure of these\nC.ply  # a cast\nz\n")
    result = study.run()
    assert (result.names, result.excluded) == (("a", "b"), {"c": "a cast"})
    assert result.passed_over == {"notes.docx": "is no mesh"}
    assert "no mesh is called 'z'" in caplog.text
    assert "far from the surface" in result.warnings["b"]
    assert not (study.out / "c").exists()
    assert (study.out / "copy of c" / "match.npz").exists()
    wanted = [[5, 0.2, 0.3], bone(1).vertices[3], [np.nan] * 3, bone(1).vertices[20]]
    np.testing.assert_allclose(dict(read_specimens(study.out / "landmarks.tps"))["b"].positions, wanted)
    assert "marks.csv corrected" in (study.out / "quality.csv").read_text()
    study.write("b/marks.csv", table(bone(1).vertices[MARKS[:3]]))
    assert "are not the template's 4" in study.run().failed["b"]
    study.withdraw("b/marks.csv")
    assert study.run().warnings == {}


@pytest.mark.parametrize("name", ["landmarks.tps", "quality.csv", "index.html", "mean.ply", "b/map.txt"])
def test_a_file_in_the_way_is_named_before_any_mesh_is_matched(name, tmp_path):
    study = Study(tmp_path)
    study.write(name, "the user's")
    with pytest.raises(InputError, match=f"{name}: was not written by"):
        study.run()
    assert list(visible_files(study.out)) == [Path(name)]


@pytest.fixture
def doubting(tmp_path):
    """A study of which `s` is a stranger."""
    study = Study(tmp_path)
    study.put("s", STRANGER)
    assert study.run().withheld == ("s",)
    return study


def test_a_doubtful_specimen_is_in_no_table_until_it_is_accepted(doubting, capsys):
    assert doubting.main() == 3 and "accept.txt" in capsys.readouterr().err
    assert [names_in(doubting.out / name) for name in TABLES] == [["a", "b", "c"]] * len(TABLES)
    assert [row["left_out"] for row in rows_of(doubting.out / "quality.csv")] == ["", "", "", "doubtful"]
    doubting.write("accept.txt", "s  # It is only odd.")
    assert doubting.main() == 0
    assert [names_in(doubting.out / name) for name in TABLES] == [["a", "b", "c", "s"]] * len(TABLES)
    transfer(doubting.out / "s", doubting.root / "marks.csv", to="target", out=doubting.root / "on_s.csv")
    doubting.withdraw("accept.txt")
    assert doubting.run().withheld == ("s",)


def test_saving_landmarks_unchanged_admits_nothing_and_moving_one_admits_only_the_landmarks(doubting):
    doubting.save_unchanged("s")
    doubting.save_unchanged("b")
    result = doubting.run()
    assert (result.corrected, result.validation) == ((), None)
    points = bone(STRANGER).vertices[[42, *MARKS[1:]]]
    doubting.write("s/marks.csv", text := table(points))
    doubting.moved.add(("s", text))
    assert doubting.run().corrected == ("s",)
    np.testing.assert_allclose(dict(read_specimens(doubting.out / "landmarks.tps"))["s"].positions, points)
    assert "s" in names_in(doubting.out / "landmark_scores.csv")


def test_a_mean_of_references_that_is_saved_unchanged_makes_no_reference(tmp_path):
    study = Study(tmp_path)
    study.write("b/marks.csv", table(bone(1).vertices[[42, *MARKS[1:]]]))
    study.run()
    study.save_unchanged("c")
    study.withdraw("b/marks.csv")
    assert study.run().validation is None


def test_validation_counts_only_the_points_that_the_user_placed(tmp_path):
    study = Study(tmp_path)
    study.write("b/marks.csv", table(bone(1).vertices[[42, *MARKS[1:]]]))
    study.run()
    first, *others = rows_of(study.out / "validation.csv")
    errors = [np.linalg.norm(bone(seed).vertices[42] - bone(seed).vertices[0]) for seed in (0, 1)]
    assert (float(first["mean_error"]), first["references"]) == (pytest.approx(np.mean(errors), 1e-4), "2")
    assert {row["mean_error"] for row in others} == {"NA"}


def test_the_robust_mean_resists_one_wild_vote_and_needs_a_majority():
    votes = np.zeros((4, 3, 3))
    votes[:, 0, 0], votes[:2, 1], votes[0, 2] = [-1, 0, 1, 100], np.nan, np.nan
    mean, spread = references.robust_mean(votes, np.ones((4, 3)))
    assert abs(mean[0, 0]) < 0.5 and spread[0] > 40
    assert np.isnan(mean[1]).all() and not mean[2].any()


def test_if_every_match_is_doubtful_nothing_is_modelled(tmp_path):
    study = Study(tmp_path)
    save_mesh(template := tmp_path / "outside.ply", bone(STRANGER))
    result = register(tmp_path / "in", out=study.out, template=template)
    assert (result.names, result.modelled, result.withheld) == ((), (), ("a", "b", "c"))
    assert not any((study.out / name).exists() for name in ("model.npz", "mean.ply", "scores.csv"))


def test_a_specimen_in_another_unit_is_withheld_and_graded_sizes_are_not(tmp_path):
    study = Study(tmp_path)
    study.put("metres", TINY)
    for power in (1, 2, 3):
        save_mesh(tmp_path / "in" / f"large{power}.ply", Mesh(3**power * bone(3).vertices, bone(3).faces))
    result = study.run()
    assert result.withheld == ("metres",) and "another unit" in result.warnings["metres"]


def test_the_tables_are_of_the_templates_side(tmp_path):
    study = Study(tmp_path)
    study.write("sides.txt", "b left\n")
    with pytest.raises(InputError, match="add `a left` or `a right`"):
        study.run()
    study.write("sides.txt", "a.ply,Right\r\nb\tleft # from the label\r\nc r\r\n")
    study.run()
    forms, own = dict(read_specimens(study.out / "landmarks.tps")), bone(1).vertices
    np.testing.assert_allclose(forms["b"].positions, own[MARKS] * [-1, 1, 1], atol=1e-6)
    np.testing.assert_allclose(np.load(study.out / "registered.npy")[1], own * [-1, 1, 1], atol=1e-6)
    np.testing.assert_allclose(
        read_specimens(study.out / "b/marks.csv")[0][1].positions, own[MARKS], atol=1e-6
    )
    study.write("sides.txt", "a right\nb lateral\n")
    with pytest.raises(InputError, match="b must be followed by left or right"):
        study.run()


def test_a_correction_is_not_dropped_when_the_transferred_file_is_renamed(tmp_path):
    study = Study(tmp_path)
    study.run()
    study.write("b/marks.csv", table(points := bone(1).vertices[[42, *MARKS[1:]]]))
    study.run()
    study.options["carry"] = [(tmp_path / "marks.csv").rename(tmp_path / "renamed.csv")]
    with pytest.raises(InputError, match=r"marks\.csv: corrects a file .* renamed\.csv"):
        study.run()
    (study.out / "b/marks.csv").rename(study.out / "b/renamed.csv")
    study.run()
    np.testing.assert_allclose(dict(read_specimens(study.out / "landmarks.tps"))["b"].positions, points)


def test_our_own_results_are_no_specimens_and_estimates_are_no_corrections(tmp_path):
    study = Study(tmp_path)
    made_match().save(tmp_path / "in", pictures=False)
    study.write(
        "b/marks.csv",
        table(bone(1).vertices[MARKS])
        .replace("z\n", "z,description\n")
        .replace("\n", ",estimated\n")
        .replace("description,estimated", "description"),
    )
    result = study.run()
    assert result.names == ("a", "c") and result.passed_over["registered.ply"] == "was written by `match`"
    assert "estimates of `project`" in result.failed["b"]


def test_a_run_without_flags_keeps_the_earlier_ones_or_says_what_it_lacks(tmp_path, capsys):
    study = Study(tmp_path)
    study.options |= {"template": shutil.copy(tmp_path / "in/a.ply", tmp_path / "t.ply"), "keep_size": True}
    study.seeds["t"] = 0
    study.run()
    before = visible_files(study.out)
    assert study.main() == 0 and visible_files(study.out) == before
    (tmp_path / "marks.csv").unlink()
    assert study.main() == 2 and "--carry" in capsys.readouterr().err
    (tmp_path / "t.ply").unlink()
    assert study.main() == 2 and "--template" in capsys.readouterr().err
    assert visible_files(study.out) == before


def test_no_file_of_a_study_names_the_users_folders(doubting, tmp_path):
    (tmp_path / "in" / "bad.off").write_text("OFF\n3 1 0\n0 0")
    doubting.write("b/marks.csv", table(bone(1).vertices[:2]))
    doubting.write("c/marks.csv", table(bone(2).vertices[MARKS] + 9))
    assert sorted(doubting.run().failed) == ["b", "bad"]
    assert json.loads((doubting.out / "register.json").read_text())["failed"]["bad"].startswith("bad.off: ")
    for path in filter(Path.is_file, doubting.out.rglob("*")):
        assert not any(tmp_path.name.encode(code) in path.read_bytes() for code in ("utf-8", "utf-32-le")), (
            path
        )


def test_a_long_name_and_a_lack_of_memory_stop_no_study(tmp_path, monkeypatch):
    study, read = Study(tmp_path), members.read_input
    study.put("n" * 250, 3)

    def greedy(path, *arguments, **options):
        if path.stem == "b":
            raise MemoryError
        return read(path, *arguments, **options)

    monkeypatch.setattr(members, "read_input", greedy)
    result = study.run()
    assert result.names == ("a", "c", "n" * 250) and "more memory" in result.failed["b"]


def test_a_list_names_the_unicode_form_that_it_spells(tmp_path):
    study, forms = Study(tmp_path), ("\xe9", "e\u0301")
    for seed, name in enumerate(forms, 3):
        study.put(name, seed)
    if len(list((tmp_path / "in").iterdir())) < 5:
        pytest.skip("this file system keeps only one form")
    for name in forms:
        study.write("exclude.txt", name)
        assert list(study.run().excluded) == [name]
    study.write("exclude.txt", "\xc9")
    with pytest.raises(InputError, match="may mean"):
        study.run()
