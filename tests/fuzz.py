"""Damages sound files at random and feeds them to every parser: `python -m tests.fuzz --minutes 60`.

The only outcome besides a result is an InputError. Any other, be it a warning, a crash, or passing the caps
on memory and time, is printed, and its input is kept. This needs POSIX, and is no part of CI.
"""

import argparse
import itertools
import logging
import os
import random
import re
import resource
import shutil
import signal
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import nibabel
import nrrd
import numpy as np
from nibabel.freesurfer import write_geometry

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.landmarks.kinds import is_landmark_file, read_landmarks, write_landmarks
from syncdiff_jax.io.landmarks.tabular import are_named_points
from syncdiff_jax.io.lists import read_index_file, read_indices, read_names
from syncdiff_jax.io.meshes.readers import read_vertex_fields
from syncdiff_jax.io.values import read_values
from syncdiff_jax.scans.results.landmarks import two_sets
from tests.io import test_mesh_parser_properties as meshes
from tests.io.landmark_files import FILES
from tests.io.writers import BY_VTK, CORNERS, TRIANGLES, VOLUME
from tests.support import ROOT

MEMORY_BYTES, CPU_SECONDS, BATCH = 3 * 2**30, 5, 2000
WORDS = b"""0 -1 1 2 3 9999 1e308 1e999 nan NA 99999999999 4294967295 0.5 1,5 " ' # , ; = [ ] { } < > / \\
null true "" [] {} x y z Total L \xff \xc2\xb2 \xd9\xa3 \xff\xff\xff\x7f \x00\x00\x00\x00""".split()
WORDS += [b"", b" ", b"\n", b"\r", b"\t", b"9" * 5000]


def as_mesh(path):
    load_mesh(path)
    read_vertex_fields(path)


def as_landmarks(path):
    is_landmark_file(path)
    found = read_landmarks(path, CORNERS, "bone.ply")
    assert found.positions.shape == (len(found.labels), 3) and len(found.notes) == len(found)
    if random.random() < 0.1:
        write_landmarks(path.with_name("out" + random.choice([".csv", ".fcsv", ".json"])), found)


def as_values(path):
    are_named_points(read_values(path, 3))


def samples(folder):
    """Each file's content, and the parsers that may meet it."""
    mesh, found = Mesh(CORNERS, TRIANGLES), {}
    for name, save in meshes.SAVERS.items():
        save(folder / name, mesh)
    write_geometry(folder / "lh.white", CORNERS, TRIANGLES, "a stamp", VOLUME)
    voxels = np.pad(np.ones((2, 2, 2), np.uint8), 1)
    nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), folder / "labels.nii")
    for encoding in ("raw", "gzip"):
        header = {"encoding": encoding, "space": "LPS", "space directions": np.eye(3)}
        nrrd.write(str(folder / f"{encoding}.nrrd"), voxels, header)
    for path in (*folder.iterdir(), *BY_VTK.glob("*.vt?")):
        found[path.name] = path.read_bytes(), [as_mesh]
    found |= {name: (write(mesh), [as_mesh]) for name, write in meshes.WRITERS.items()}
    (folder / "pair.vert").write_bytes(meshes.table("{} {} {}", CORNERS))
    tables = [as_landmarks, as_landmarks, as_values, as_mesh, two_sets]
    for name, (content, _, _) in FILES.items():
        parsers = tables if name.endswith((".csv", ".txt")) else [as_landmarks]
        found[name] = content if isinstance(content, bytes) else content.encode(), parsers
    return found | {
        "array.npy": (found["cloud.npy"][0], tables),
        "pairs.txt": (b"1 2\n3 4\n0 5\n", tables),
        "values.csv": (b"vertex,part,height\n0,leg,0.5\n1,arm,1.5\n2,leg,NA\n", tables),
        "truth.vts": (b"1\n3\n2\n", [read_indices, read_names, as_landmarks]),
        "faces.vts": (b"1 3 0.5 0.25 0.25\n2 1 0 1 0\n", [read_index_file, as_landmarks]),
        "points.vts": (b"0 1 0 0\n2 0 1.5 0\n", [read_index_file, as_landmarks]),
    }


def damaged(data, others):
    for _ in range(random.choice([1, 1, 2, 3, 6])):
        parts = re.split(random.choice([rb"([-+.\w]+)", rb"(\n)", rb"(?s)(....)", rb"(?s)(.)"]), data)
        at, other = random.randrange(len(parts)), random.randrange(len(parts))
        end = at + random.choice([0, 1, 1, 1, 2, 5, len(parts)])
        foreign = random.choice(others)
        parts[at:end] = random.choice(
            [
                [random.choice(WORDS)],
                [random.choice(WORDS)],
                [random.randbytes(len(parts[at]))],
                parts[other : other + random.choice([1, 2, 8])],
                parts[at : at + 2] * random.choice([2, 2, 3, 3000]),
                [foreign[random.randrange(len(foreign)) :][:40]],
            ]
        )
        data = b"".join(parts)[: 2**16] or b"\n"
    return data


def try_batch(seed, files, folder, out):
    """In a process of its own, which the caps or a crash may end."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    random.seed(seed)
    contents = [content for content, _ in files.values()]
    for name in random.choices(list(files), k=BATCH):
        content, parsers = files[name]
        (path := folder / name).write_bytes(damaged(content, contents))
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        try:
            random.choice(parsers)(path)
        except InputError:
            pass
        except Exception as error:
            ours = [
                frame for frame in traceback.extract_tb(error.__traceback__) if str(ROOT) in frame.filename
            ]
            keep(path, out, f"{type(error).__name__}-{Path(ours[-1].filename).stem}-{ours[-1].lineno}", error)
        signal.setitimer(signal.ITIMER_PROF, 0)
        path.unlink()


def keep(path, out, kind, error=""):
    if not (out / kind).exists():
        (out / kind).mkdir(parents=True)
        print(shutil.copy(path, out / kind), str(error)[:200], flush=True)


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--minutes", type=float, default=60)
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--out", type=Path, default=Path("runs/fuzz"), help="where findings are kept")
    options, started = flags.parse_args(), time.monotonic()
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as scratch:
        files = samples(folder := Path(scratch))
        for batch in itertools.count():
            if time.monotonic() > started + 60 * options.minutes:
                break
            for name in files:
                (folder / name).unlink(missing_ok=True)
            if not (child := os.fork()):
                try_batch(f"{options.seed} {batch}", files, folder, options.out)
                os._exit(0)
            if status := os.waitpid(child, 0)[1]:
                for path in filter(Path.exists, (folder / name for name in files)):
                    keep(path, options.out, f"status-{status}-{path.name}")
    used, findings = resource.getrusage(resource.RUSAGE_CHILDREN), len(list(options.out.glob("*")))
    print(
        f"{batch * BATCH:,} files in {time.monotonic() - started:.0f} s, "
        f"of which {used.ru_utime + used.ru_stime:.0f} s on the CPU; {findings} findings"
    )
    return bool(findings)


if __name__ == "__main__":
    raise SystemExit(main())
