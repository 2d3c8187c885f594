"""What a study needs of `register` and `project`: variance that is kept, breaks found, and breaks mended."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from cutting import cut_at
from harness import parser, report
from scoring import moved, specimen

from syncdiff_jax import Mesh, load_mesh, project, register, save_mesh, transfer
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.io.landmarks import read_landmarks
from syncdiff_jax.scans.study.shape_model.procrustes import centroid_size, consensus, fitted_similarity


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("case", choices=_CASES)
    flags.add_argument("kinds", type=Path, nargs="+", metavar="KIND", help="folders of wild/")
    flags.add_argument("--work", type=Path, metavar="DIR", help="keep the studies here, and go on from them")
    options = flags.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = options.work or Path(scratch)
        report(
            {kind.name: _CASES[options.case](kind, work / kind.name) for kind in options.kinds}, options.json
        )


def _variance(kind: Path, work: Path) -> dict:
    study = register(kind, out=work / "whole")
    return kept_variance(kind, work / "whole", study.template.stem)


def kept_variance(kind: Path, atlas: Path, template: str) -> dict:
    """The template's true landmarks are carried. The error is straight, × 100 at unit area."""
    own, carried, truths, errors = specimen(kind, template), [], [], []
    with tempfile.TemporaryDirectory() as scratch:
        np.save(points := Path(scratch, "points.npy"), own.mesh.vertices[own.truth])
        for match in sorted(atlas.glob("*/match.npz")):
            transfer(match.parent, points, to="target", out=Path(scratch, "carried.npy"))
            target, hand = (
                specimen(kind, match.parent.name),
                MIRROR if np.load(match)["mirrored"] else np.eye(3),
            )
            carried.append(read_landmarks(Path(scratch, "carried.npy")).positions @ hand)
            truths.append(target.mesh.vertices[target.truth] @ hand)
            errors.append(100 * np.nanmean(np.linalg.norm(carried[-1] - truths[-1], axis=1)) / target.size)
    everywhere = np.isfinite(carried).all(axis=(0, 2))
    found, true = (
        _residuals(np.array(forms)[:, everywhere], truths[0][everywhere]) for forms in (carried, truths)
    )
    return {
        "template": template,
        "variance_kept": float(np.sum(found**2) / np.sum(true**2)),
        "correlation": float(np.corrcoef(found.ravel(), true.ravel())[0, 1]),
        "error": float(sum(errors) / (len(errors) - 1)),
        "landmarks_called_absent": int(np.isnan(carried).any(axis=2).sum()),
    }


def _residuals(forms: np.ndarray, like: np.ndarray) -> np.ndarray:
    found = consensus(forms, like)
    return (np.array([found.coordinates(form) for form in forms]) - found.mean) / centroid_size(found.mean)


def _broken(kind: Path, work: Path) -> dict:
    """The first two specimens that are not the template lose a third of their length, at opposite ends."""
    whole = register(kind, out=work / "whole")
    names = [name for name in whole.names if name != whole.template.stem][:2]
    shutil.copytree(kind / "off", work / "meshes", dirs_exist_ok=True)
    for capped, name in enumerate(names):
        mesh = _without_a_third(specimen(kind, name).mesh, (-1) ** capped, bool(capped))[0]
        save_mesh(work / "meshes" / f"{name}.off", moved(mesh, name, rescale=False))
    out = shutil.copytree(work / "whole", work / "broken", dirs_exist_ok=True)
    broken = register(work / "meshes", out=out)
    first = np.load(out / "model.npz")["variances"][0]
    (out / "exclude.txt").write_text("\n".join(names))
    register(work / "meshes", out=out)
    (out / "exclude.txt").unlink()
    ratio = float(first / np.load(out / "model.npz")["variances"][0])
    return {"cut": names, "warnings": broken.warnings, "first_variance_over_the_intact_ones": ratio}


def _completion(kind: Path, work: Path) -> dict:
    """Each specimen in turn is left out, and loses either end: one cut is open and one capped."""
    rows = {}
    for index, name in enumerate(register(kind, out=work / "whole").names):
        atlas = work / f"without_{name}"
        if not atlas.exists():
            (shutil.copytree(work / "whole", atlas) / "exclude.txt").write_text(name)
        register(kind, out=atlas)
        whole, mean = moved(specimen(kind, name).mesh, name, rescale=False), load_mesh(atlas / "mean.ply")
        for end in (1, -1):
            capped = (index + (end < 0)) % 2 == 1
            piece, axis, level = _without_a_third(whole, end, capped)
            save_mesh(work / "piece.ply", piece)
            found = project(atlas, work / "piece.ply", out=work / "projected")["piece"]
            start, goal = (
                mean.vertices @ (MIRROR if found.mirrored else np.eye(3)),
                found.completed.vertices,
            )
            known = start[~found.estimated], goal[~found.estimated]
            aligned = fitted_similarity(*known, centroid_size(known[1]) / centroid_size(known[0]))(start)
            rows[f"{name} {end:+} {'capped' if capped else 'open'}"] = {
                method: _gap_beyond(Mesh(vertices, mean.faces), whole, axis, level)
                for method, vertices in (("model", goal), ("mean_shape", aligned))
            }
    means = {
        method: float(np.mean([row[method] for row in rows.values()])) for method in ("model", "mean_shape")
    }
    return {**means, "cuts": rows}


def _without_a_third(mesh: Mesh, end: int, capped: bool) -> tuple[Mesh, np.ndarray, float]:
    """Of its length. What lies beyond the level along the axis is cut off."""
    centres, areas = mesh.vertices[mesh.faces].mean(axis=1), mesh.face_areas()
    axis = np.linalg.eigh(np.cov(centres.T, aweights=areas))[1][:, -1]
    axis *= end * np.sign(areas @ (centres @ axis - np.average(centres @ axis, weights=areas)) ** 3)
    heights = centres @ axis
    level = heights.max() - np.ptp(heights) / 3
    return cut_at(mesh, axis, areas[heights < level].sum() / areas.sum(), capped).mesh, axis, level


def _gap_beyond(first: Mesh, second: Mesh, axis: np.ndarray, level: float) -> float:
    """The mean distance from either surface to the other, by area, where the cut has been."""
    gaps = []
    for start, end in ((first, second), (second, first)):
        centres = start.vertices[start.faces].mean(axis=1)
        areas = start.face_areas() * (centres @ axis > level) + 1e-12
        points = centres[np.random.default_rng(0).choice(len(areas), 1000, p=areas / areas.sum())]
        gaps.append(np.linalg.norm(closest_points(end, points).blend(end.vertices) - points, axis=1).mean())
    return float(np.mean(gaps))


_CASES = {"variance": _variance, "broken": _broken, "completion": _completion}

if __name__ == "__main__":
    main()
