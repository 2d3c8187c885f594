"""The shipped weights on one pair of figures, with the source as people might have it."""

from functools import cache

import numpy as np
import pytest
import scipy.io
import trimesh
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from syncdiff_jax import Mesh, load_mesh, match, save_mesh
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.geometry.geodesics import geodesic_distances
from syncdiff_jax.geometry.operators import compute_operators

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng


@cache
def figures():
    return make_figure(0, 1400), make_figure(1, 1400)


def error_x100(source_to_target, on_source):
    """`on_source` is the given source's vertex for each vertex of the clean one."""
    source, target = figures()
    found = source_to_target[on_source[source.template_to_vertex]]
    return (
        100 * geodesic_distances(compute_operators(target.mesh, 8), target.template_to_vertex, found).mean()
    )


@cache
def clean_error():
    source, target = figures()
    return error_x100(match(source.mesh, target.mesh).source_to_target, np.arange(len(source.mesh.vertices)))


def test_the_clean_pair_matches_well():
    assert clean_error() < 5


def shuffled(v, f):
    order = RNG(0).permutation(len(v))
    return v[order], np.argsort(order)[f]


def with_seam(v, f):
    return np.vstack([v, v]), np.where((v[f[:, 0], 1] > np.median(v[:, 1]))[:, None], f + len(v), f)


def with_stray(v, f):
    box = trimesh.creation.box([0.01] * 3)
    return np.vstack([box.vertices + 2, v]), np.vstack([box.faces, f + 8])


def with_fin(v, f):
    tip = v[f[0]].mean(axis=0) + 0.2 * Mesh(v, f).face_normals()[0]
    return np.vstack([v, tip]), np.vstack([f, [f[0, 0], f[0, 1], len(v)]])


MESHES = {
    "shuffled": shuffled,
    "unreferenced vertices": lambda v, f: (np.vstack([RNG(0).normal(size=(50, 3)) * 9, v]), f + 50),
    "duplicate vertices": with_seam,
    "triangle soup": lambda v, f: (v[f.ravel()], np.arange(f.size).reshape(-1, 3)),
    "degenerate and repeated faces": lambda v, f: (
        v,
        np.vstack([f[:40, [0, 0, 1]], f, f[:90], f[90:99, ::-1]]),
    ),
    "inside out": lambda v, f: (v, f[:, ::-1]),
    "mixed winding": lambda v, f: (v, np.where(RNG(0).random((len(f), 1)) < 0.6, f[:, ::-1], f)),
    "stray component": with_stray,
    "non-manifold edge": with_fin,
    "small holes": lambda v, f: (v, np.delete(f, [10, 900, 1800], axis=0)),
}


def assert_as_good(given, vertices, margin=0.3, **options):
    source, target = figures()
    result = match(given, target.mesh, **options)
    assert len(result.source_to_target) == len(result.confidence) == len(vertices)
    on_source = KDTree(vertices).query(source.mesh.vertices)[1]
    assert error_x100(result.source_to_target, on_source) == pytest.approx(clean_error(), abs=margin)
    return result


@pytest.mark.parametrize("name", MESHES)
def test_a_flawed_mesh_matches_like_the_clean_one(name):
    (source, target), (vertices, faces) = (
        figures(),
        MESHES[name](figures()[0].mesh.vertices, figures()[0].mesh.faces),
    )
    result = assert_as_good((vertices, faces), vertices)
    # The reverse map is in the flawed mesh's numbering too.
    landed = vertices[result.target_to_source[target.template_to_vertex]]
    assert np.linalg.norm(landed - source.mesh.vertices[source.template_to_vertex], axis=1).mean() < 0.08


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_unit_offset_and_rotation_do_not_matter(unit):
    mesh = figures()[0].mesh
    assert_as_good((unit * (Rotation.random(rng=2).apply(mesh.vertices) + 1000), mesh.faces), mesh.vertices)


def write(path, mesh):
    match path.suffix.lower():
        case ".stl" | ".glb":
            trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).export(path)
        case ".mat":
            scipy.io.savemat(path, {"shape": {"VERT": mesh.vertices, "TRIV": mesh.faces + 1}})
        case ".vert":
            np.savetxt(path, mesh.vertices)
            np.savetxt(path.with_suffix(".tri"), mesh.faces + 1, "%d")
        case _:
            save_mesh(path, mesh)


@pytest.mark.parametrize("name", ["a.off", "a.obj", "A.PLY", "a.stl", "a.glb", "a.mat", "a.vert"])
def test_every_format_matches_alike(tmp_path, name):
    write(tmp_path / name, figures()[0].mesh)
    assert_as_good(tmp_path / name, load_mesh(tmp_path / name).vertices)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_obj_with_seams_relative_indices_and_a_missing_mtl(tmp_path, encoding):
    mesh = figures()[0].mesh
    lines = [
        "# modèle",
        "mtllib gone.mtl",
        *(f"v {x} {y} {z}" for x, y, z in mesh.vertices),
        "vt 0 0",
        "vt 1 1",
    ]
    for index, face in enumerate(mesh.faces - len(mesh.vertices)):
        lines += [f"o part{index}", f"usemtl m{index}"] * (index % 1000 == 0)
        lines.append("f " + " ".join(f"{corner}/{1 + index % 2}" for corner in face))
    (tmp_path / "a.obj").write_bytes("\r\n".join(lines).encode(encoding))
    assert_as_good(tmp_path / "a.obj", mesh.vertices)


def test_quads(tmp_path):
    mesh = figures()[0].mesh
    joined, used, quads = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False), set(), []
    for pair, angle in zip(joined.face_adjacency.tolist(), joined.face_adjacency_angles, strict=True):
        if angle < 0.2 and not used & set(pair):
            first, second = mesh.faces[pair].tolist()
            used |= set(pair)
            first = np.roll(first, -next(i for i in range(3) if first[i] not in second))
            quads.append([*first[:2], *set(second) - set(first), first[2]])
    polygons = quads + np.delete(mesh.faces, list(used), axis=0).tolist()
    lines = [
        f"COFF {len(mesh.vertices)} {len(polygons)} 0",
        *(f"{x} {y} {z} 9 9 9 255" for x, y, z in mesh.vertices),
    ]
    (tmp_path / "a.off").write_text("\n".join(lines + [" ".join(map(str, [len(p), *p])) for p in polygons]))
    assert len(quads) > 300
    assert_as_good(tmp_path / "a.off", mesh.vertices)


def test_a_large_mesh_is_simplified_and_answered_at_every_vertex():
    vertices, faces = trimesh.remesh.subdivide(figures()[0].mesh.vertices, figures()[0].mesh.faces)
    assert_as_good((vertices, faces), vertices, max_vertices=3000)


def test_a_point_cloud_matches_roughly():
    dense = trimesh.remesh.subdivide(figures()[0].mesh.vertices, figures()[0].mesh.faces)[0]
    assert_as_good(trimesh.PointCloud(dense), dense, margin=3)


def test_fewer_vertices_than_eigenfunctions():
    box = trimesh.creation.box([1, 2, 3])
    assert match(box, box).source_to_target.shape == (8,)
    assert match(box, figures()[1].mesh).target_to_source.max() < 8
