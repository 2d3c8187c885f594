"""A study under random additions, removals, edits and interruptions. Only the matching is stood in for."""

import random
import shutil
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from syncdiff_jax import InputError, Match, register, save_mesh
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.io.landmarks import read_specimens
from syncdiff_jax.scans.study import processes, workers
from syncdiff_jax.scans.study.cycles import CoarseMatch

NAMES, MARKS, STEPS = "abcde", [0, 3, 5, 20], 14
bone = cache(lambda seed: make_bone(seed, subdivisions=2))


def twins(source, target, method):
    """The bones' vertices correspond by number."""
    same, bases = np.arange(162), (np.ones((1, 1)),) * 2
    return Match(same, same, np.ones(162), np.eye(1), 0.9, None, source, target, bases, method=method)


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    """Each result names all that it was made from, so one that is stale differs from a fresh one."""

    def direct_match(template, shape, may_mirror, **_):
        places, method = shape.operators.vertices[:200], f"{template.key[:9]} {shape.key[:9]} {may_mirror}"
        return CoarseMatch(False, places, np.arange(200), float(shape.key != template.key), 0.9, method)

    def routed(job, member, direct, neighbours):
        method = " ".join([direct.method, *(one.name + route.method for one, route in neighbours)])
        return twins(job.template.input, member.input, method), 0.0

    def guided(source, target, options, placed):
        return twins(source, target, f"{options.mirror} {[one.landmarks.positions.sum() for one in placed]}")

    monkeypatch.setattr(workers, "direct_match", direct_match)
    monkeypatch.setattr(workers, "_routed", routed)
    monkeypatch.setattr(workers, "match_inputs", guided)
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


def visible_files(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path: (folder / path).read_bytes() for path in paths if not any(p[0] == "." for p in path.parts)}


class Study:
    """`own` has every file that the user has written or edited in the output folder."""

    def __init__(self, root, seed=0):
        self.root, self.out, self.rng, self.own = root, root / "out", random.Random(seed), {}
        self.seeds, self.options = {}, {}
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
        return register(self.root / "in", out=out or self.out, **self.options)

    def run_past_refusals(self):
        """The user moves away what a refusal names."""
        while True:
            try:
                return self.run()
            except InputError as error:
                self.check()
                named = [name for name in self.own if f"{self.out / name}: was " in str(error)]
                assert named, error
                for name in named:
                    self.withdraw(name)

    def check(self):
        assert {name: (self.out / name).read_text() for name in self.own} == self.own

    def change(self):
        rng, name = self.rng, self.rng.choice(sorted(self.seeds))
        others = sorted({*NAMES} - {self.options["template"].stem})
        points, written = bone(self.seeds[name]).vertices[MARKS], sorted(visible_files(self.out))
        match rng.choice(["put", "remove", "template", "correct", "guide", "exclude", "own", "undo", "lose"]):
            case "put":
                self.put(rng.choice(others), rng.randrange(6))
            case "remove" if name in others:
                (self.root / "in" / f"{name}.ply").unlink()
                del self.seeds[name]
            case "template":
                self.use_template(name, rng.sample(["marks.csv", "labels.txt"], rng.randrange(3)))
                self.options |= {"keep_size": rng.random() < 0.5, "mirror": rng.choice(["auto", "no"])}
            case "correct":
                self.write(f"{name}/marks.csv", table(points + rng.uniform(0.001, 0.01)))
            case "guide":
                self.write(f"{name}/guide.csv", table(points + rng.uniform(0, 0.001)))
            case "exclude":
                self.write("exclude.txt", "\n".join(rng.sample(others, 2)))
            case "own":
                files = ["landmarks.tps", "quality.csv", "notes.txt", f"{name}/map.txt", f"{name}/labels.txt"]
                self.write(rng.choice(files), f"the user's {rng.random()}")
            case "undo" if self.own:
                self.withdraw(rng.choice(sorted(self.own)))
            case "lose" if ours := [p for p in written if str(p) not in self.own and p.suffix != ".json"]:
                (self.out / rng.choice(ours)).unlink()


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 40))]
)
def test_no_byte_of_the_users_is_lost_and_the_end_equals_a_fresh_run(seed, tmp_path):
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
    study.run(tmp_path / "fresh")
    found, wanted = visible_files(study.out), visible_files(tmp_path / "fresh")
    for files, out in ((found, study.out), (wanted, tmp_path / "fresh")):
        for name in map(Path, ("register.json", "index.html")):
            files[name] = files[name].replace(bytes(out), b"")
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
