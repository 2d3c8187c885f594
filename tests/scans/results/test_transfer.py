import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from nibabel.freesurfer import write_geometry

from syncdiff_jax import InputError, Mesh, load_mesh, save_mesh, transfer
from syncdiff_jax.geometry.load import load_mesh_file
from syncdiff_jax.geometry.surface_points import at_vertices, closest_points
from syncdiff_jax.io.landmarks.kinds import read_landmarks, write_landmarks
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.meshes.readers import read_vertex_fields
from syncdiff_jax.scans.results.correspondence import Correspondence, Side
from syncdiff_jax.scans.results.transfer import read_annotation
from tests.io.writers import VOLUME
from tests.scans.results.made import above, figure, made_match, moved, similarity, with_a_crumb
from tests.support import ROOT

SOURCE, TARGET = figure(700), figure(900)
COUNT = len(SOURCE.vertices)
POINTS = SOURCE.vertices[SOURCE.faces[::150]].mean(axis=1)
HEIGHTS = SOURCE.vertices[:, 1]
LABELS = 10 * np.digitize(HEIGHTS, np.quantile(HEIGHTS, [0.3, 0.6]))


@pytest.fixture(scope="module")
def found():
    return made_match(spaces=("LPS", "RAS"))


@pytest.fixture(scope="module")
def folder(found, tmp_path_factory):
    found.save(first := tmp_path_factory.mktemp("match") / "first", pictures=False)
    return first.rename(first.with_name("moved"))


@pytest.fixture
def across(folder, tmp_path):
    def transferred(name, content, out=None, to="target"):
        if content is not None:
            (tmp_path / name).write_text("".join(f"{line}\n" for line in content))
        transfer(folder, tmp_path / name, to=to, out=(path := tmp_path / "out" / (out or name)))
        return path

    return transferred


def test_landmarks_go_either_way_and_change_format_and_frame(across, tmp_path, caplog):
    points = np.insert(POINTS, 2, np.nan, axis=0)
    names = tuple(f"point {row}" for row in range(len(points)))
    write_landmarks(tmp_path / "a.fcsv", Landmarks(points * [-1, -1, 1], names, "RAS"))
    there = read_landmarks(across("a.fcsv", None, "b.mrk.json"))
    back = read_landmarks(across("out/b.mrk.json", None, "c.csv", to="source"))
    assert (there.names, there.space, back.names) == (names, "RAS", names)
    np.testing.assert_allclose(there.positions, moved(points, similarity()), atol=1.5)
    np.testing.assert_allclose(back.positions, points, atol=0.015)
    assert not caplog.text


def test_vertex_indices_stay_indices(across, found):
    assert np.loadtxt(across("a.txt", [5, 99, 0])).tolist() == found.source_to_target[[5, 99, 0]].tolist()
    assert np.loadtxt(across("a.vts", [6, 100])).tolist() == (found.source_to_target[[5, 99]] + 1).tolist()
    assert across("a.txt", None, "a.csv").read_text().startswith("x,y,z\n")


@pytest.mark.parametrize(
    "text", [str, "{:.6e}".format, {0: "left leg", 10: "trunk", 20: "head and neck"}.get, "part_{}".format]
)
@pytest.mark.parametrize("header", [[], ["part"]])
def test_labels_are_never_blended(across, found, text, header):
    lines = across("labels.txt", [*header, *map(text, LABELS.tolist())]).read_text().splitlines()
    kind = float if "e+" in text(0) else str
    assert lines[: len(header)] == header
    assert list(map(kind, lines[len(header) :])) == [kind(text(label)) for label in found.to_target(LABELS)]


def test_a_table_keeps_its_header_and_is_numbered_anew(across, found):
    rows = [f"{HEIGHTS[row]};{row + 1.0};{LABELS[row]}".replace(".", ",") for row in reversed(range(COUNT))]
    table = np.genfromtxt(across("a.csv", ["height;vertex;part", *rows]), delimiter=",", names=True)
    np.testing.assert_array_equal(table["vertex"], 1 + np.arange(len(TARGET.vertices)))
    np.testing.assert_allclose(table["height"], found.on_source.blend(HEIGHTS))
    np.testing.assert_array_equal(table["part"], found.to_target(LABELS))


def test_one_column_of_decimal_commas_is_one_column(across, found):
    out = across("a.csv", [f"{height:.6f}".replace(".", ",") for height in HEIGHTS], "a.npy")
    np.testing.assert_allclose(np.load(out), found.on_source.blend(HEIGHTS), atol=1e-6)


def test_an_array_keeps_its_type_and_its_gaps_do_not_grow(across, found, tmp_path):
    values = np.where(LABELS[:, None] == 10, np.nan, SOURCE.vertices).astype(np.float32)
    np.save(tmp_path / "a.npy", values)
    transferred = np.load(across("a.npy", None))
    assert transferred.dtype == np.float32
    np.testing.assert_array_equal(np.isnan(transferred), np.isnan(found.to_target(values)))
    assert np.nanmedian(np.abs(transferred - TARGET.vertices)) < 0.002


@pytest.mark.parametrize("suffix", [".ply", ".obj", ".off"])
def test_colours_are_blended_even_from_a_reordered_mesh(across, found, tmp_path, suffix):
    colours = np.random.default_rng(0).integers(0, 256, (COUNT, 3), np.uint8)
    save_mesh(tmp_path / "a.ply", Mesh(SOURCE.vertices[::-1], COUNT - 1 - SOURCE.faces), colours[::-1])
    painted = load_mesh_file(across("a.ply", None, f"a{suffix}"))
    np.testing.assert_allclose(painted.colours, found.on_source.blend(colours), atol=0.51)
    np.testing.assert_array_equal(painted.mesh.vertices, moved(TARGET.vertices, similarity()))


def test_a_painted_segmentation_gains_no_colours(across, found, tmp_path):
    colours = np.outer(LABELS, [1, 5, 9]).astype(np.uint8)
    save_mesh(tmp_path / "a.ply", SOURCE, colours)
    np.testing.assert_array_equal(load_mesh_file(across("a.ply", None)).colours, found.to_target(colours))


def text_ply(properties, columns):
    """SOURCE with its vertices in reverse."""
    header = ["ply", "format ascii 1.0", f"element vertex {COUNT}"]
    header += [f"property {each}" for each in ("double x", "double y", "double z", *properties)]
    rows = np.column_stack([SOURCE.vertices, *columns])[::-1]
    return [*header, "end_header", *(" ".join(map(repr, row)) for row in rows.tolist())]


@pytest.mark.parametrize("suffix", [".ply", ".vtk"])
def test_a_meshs_own_labels_and_values_go_with_its_colours(across, found, suffix):
    colours = np.random.default_rng(0).integers(0, 256, (COUNT, 3))
    properties = [
        "float nx",
        "float ny",
        "float nz",
        "int Zähne",
        "uchar red",
        "uchar green",
        "uchar blue",
        "float t",
    ]
    out = across("a.ply", text_ply(properties, [SOURCE.vertices, LABELS, colours, HEIGHTS]), f"b{suffix}")
    fields, mesh = read_vertex_fields(out), load_mesh_file(out)
    assert list(fields) == ["Zähne", "t"] and mesh.space == "RAS"
    np.testing.assert_array_equal(fields["Zähne"], found.to_target(LABELS))
    np.testing.assert_allclose(fields["t"], found.on_source.blend(HEIGHTS), atol=1e-6)
    np.testing.assert_allclose(mesh.colours, found.on_source.blend(colours), atol=0.51)
    np.testing.assert_array_equal(mesh.mesh.faces, TARGET.faces)
    back = across(f"out/b{suffix}", None, "c.csv", to="source").read_text().splitlines()
    assert back[0] == "red,green,blue,Zähne,t"
    assert (
        np.mean([row.split(",")[3] == str(label) for row, label in zip(back[1:], LABELS, strict=True)]) > 0.9
    )


def test_a_table_goes_onto_the_mesh_under_names_that_harm_no_reader(across, found):
    rows = [f"{index},{label},{label},{label}" for index, label in enumerate(LABELS)]
    out = across("a.csv", ["vertex,x,left side,Left side", *rows], "b.ply")
    fields = read_vertex_fields(out)
    assert list(fields) == ["x_0", "left side", "Left side_2"] and load_mesh_file(out).colours is None
    np.testing.assert_array_equal(fields["x_0"], found.to_target(LABELS))


def test_values_that_an_obj_cannot_hold_are_named(across, caplog):
    properties = ["uchar red", "uchar green", "uchar blue", "float quality"]
    across("a.ply", text_ply(properties, [LABELS, LABELS, LABELS, HEIGHTS]), "b.obj")
    assert "takes only the colours" in caplog.text and "quality" in caplog.text
    with pytest.raises(InputError, match="nothing to transfer"):
        across("a.ply", text_ply([], []))


def test_a_name_in_a_vtp_keeps_its_accents(tmp_path):
    text = (ROOT / "tests/fixtures/vtk/octahedron_text.vtp").read_text()
    (tmp_path / "a.vtp").write_text(text.replace("mean curvature", "Krümmung"), "utf-8")
    assert list(read_vertex_fields(tmp_path / "a.vtp")) == ["Krümmung"]


@pytest.mark.parametrize("path", sorted((ROOT / "tests/fixtures/vtk").glob("*.vt?")), ids=lambda p: p.name)
def test_the_point_data_of_vtks_own_files_is_read(path):
    ((name, values),) = read_vertex_fields(path).items()
    assert name == "mean curvature"
    np.testing.assert_array_equal(values, load_mesh(path).vertices[:, 0])


@pytest.mark.parametrize(
    ("content", "out", "cause"),
    [
        (LABELS[1:], "b.txt", f"a.txt: has {COUNT - 1} rows, but source has {COUNT} vertices"),
        (HEIGHTS[:99], "b.txt", "has 99 rows"),
        (range(len(TARGET.vertices)), "b.txt", "--to the wrong way round"),
        (["oops", *HEIGHTS[1:5], "1.2.3", *HEIGHTS[5:]], "b.txt", "line 6: '1.2.3' is not a number"),
        (LABELS, "b.fcsv", "has a row for each vertex"),
        (LABELS, "b.obj", "takes only colours"),
        (["crown"] * COUNT, "b.ply", "takes only numbers"),
        ([1, 2], "b.ply", "landmarks can be saved as"),
        ([1, 2], "../a.txt", "is the file that is transferred"),
        ([1, 2], ".", "is a folder"),
        (None, "b.txt", "no such file"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(across, tmp_path, content, out, cause):
    (tmp_path / "out").mkdir()
    with pytest.raises(InputError, match=cause):
        across("a.txt", content, out)
    assert not any((tmp_path / "out").iterdir())


def test_the_matchs_own_files_are_kept(folder):
    with pytest.raises(InputError, match="the match's own files"):
        transfer(folder, folder / "transform.txt", to="source", out=folder / "map.txt")


def identity(mesh, matches=None):
    same = np.arange(len(mesh.vertices))
    sides = (
        Side(mesh, None, to, at_vertices(mesh, to), "m", np.ones(len(to)))
        for to in (same if matches is None else matches, same)
    )
    return Correspondence(*sides)


def test_a_tear_in_the_map_drags_no_landmark_and_a_wrong_one_is_doubted(tmp_path):
    corners, matches = SOURCE.faces[0], np.arange(COUNT)
    far = matches[corners[2]] = np.linalg.norm(SOURCE.vertices - SOURCE.vertices[corners[2]], axis=1).argmax()
    np.save(path := tmp_path / "a.npy", [[0.45, 0.3, 0.25], [0, 0, 1]] @ SOURCE.vertices[corners])
    annotation, maps = read_annotation(path, SOURCE, "m"), identity(SOURCE, matches)
    annotation.write(maps, tmp_path / "b.csv")
    transferred = read_landmarks(tmp_path / "b.csv")
    expected = [[0.6, 0.4] @ SOURCE.vertices[corners[:2]], SOURCE.vertices[far]]
    np.testing.assert_allclose(transferred.positions, expected, atol=1e-9)
    assert annotation.doubt(maps).endswith("doubtful at the landmarks '2'")


@pytest.fixture(scope="module")
def headless(found):
    """Each shape lacks what the other has above the last label's border."""
    level, maps = HEIGHTS[LABELS == 20].min(), found.correspondence
    overlaps = ((mesh.vertices[:, 1] < level).astype(np.float32) for mesh in (SOURCE, TARGET))
    return Correspondence(*(replace(side, overlap=next(overlaps)) for side in (maps.source, maps.target)))


def test_a_landmark_whose_place_is_lacking_is_missing_and_named(headless, tmp_path, caplog):
    points = SOURCE.vertices[[HEIGHTS.argmin(), HEIGHTS.argmax()]]
    write_landmarks(path := tmp_path / "a.csv", Landmarks.of(points, ["heel", "crown"]))
    read_annotation(path, SOURCE, "source").write(headless, tmp_path / "b.mrk.json")
    transferred = read_landmarks(tmp_path / "b.mrk.json")
    assert (transferred.names, transferred.present.tolist()) == (("heel", "crown"), [True, False])
    assert "lacks the place: 'crown'" in caplog.text and "heel" not in caplog.text


@pytest.mark.parametrize(
    ("values", "suffix", "none"),
    [
        (HEIGHTS, ".npy", np.nan),
        (HEIGHTS, ".vtk", np.nan),
        (LABELS.astype(np.uint8), ".npy", -1),
        (LABELS - 1, ".ply", -2),
        (LABELS, ".csv", "NaN"),
        (np.array(["leg", "trunk", "head"])[LABELS // 10], ".txt", "NA"),
        (np.outer(LABELS, [1, 5, 9]), ".obj", 128),
    ],
)
def test_values_where_the_source_is_lacking_are_the_formats_none(headless, tmp_path, values, suffix, none):
    np.save(path := tmp_path / "a.npy", values)
    read_annotation(path, SOURCE, "source").write(headless, out := tmp_path / f"b{suffix}")
    if suffix in (".vtk", ".ply"):
        transferred = read_vertex_fields(out)["value"]
    elif suffix == ".obj":
        transferred = load_mesh_file(out).colours[:, 0]
    else:
        transferred = np.load(out) if suffix == ".npy" else np.array(out.read_text().split())
    is_none = np.isnan(transferred) if none is np.nan else transferred == none
    np.testing.assert_array_equal(is_none, headless.target.is_absent)


@pytest.mark.parametrize("is_there", [True, False])
def test_a_landmark_on_a_dropped_piece_is_named_and_never_put_on_the_main_one(tmp_path, caplog, is_there):
    source, transform = with_a_crumb(SOURCE), similarity(mirrored=True)
    target = with_a_crumb(TARGET, above(SOURCE)) if is_there else TARGET
    forth, back = closest_points(TARGET, source.vertices), closest_points(SOURCE, target.vertices)
    meshes = source, Mesh(moved(target.vertices, transform), target.faces)
    sides = (
        Side(mesh, None, to.nearest_vertices, to, "m", np.ones(len(mesh.vertices)))
        for mesh, to in zip(meshes, (forth, back), strict=True)
    )
    np.save(path := tmp_path / "a.npy", points := np.r_[POINTS, source.vertices[-1:]])
    read_annotation(path, source, "m").write(Correspondence(*sides, mirrored=True), tmp_path / "b.csv")
    transferred = read_landmarks(tmp_path / "b.csv")
    points[-1] *= 1 if is_there else np.nan
    np.testing.assert_allclose(transferred.positions, moved(points, transform), atol=1.5)
    assert "small piece" in caplog.text and f"'{len(points)}'" in caplog.text


def test_slicers_landmarks_are_in_the_scanners_frame_and_freesurfers_surface_in_its_own(tmp_path):
    write_geometry(tmp_path / "lh.pial", SOURCE.vertices, SOURCE.faces, "a stamp", VOLUME)
    file, in_scanner = load_mesh_file(tmp_path / "lh.pial"), POINTS + VOLUME["cras"]
    np.testing.assert_allclose(file.mesh.vertices, SOURCE.vertices, atol=1e-6)
    write_landmarks(tmp_path / "a.fcsv", Landmarks.of(in_scanner * [-1, -1, 1], None, "LPS"))
    np.savetxt(tmp_path / "a.txt", in_scanner)
    made_match(spaces=(file.space, file.space)).save(folder := tmp_path / "match", pictures=False)
    assert load_mesh_file(folder / "registered.ply").space == file.space
    for name, out, shift in (("a.fcsv", "b.fcsv", VOLUME["cras"]), ("a.txt", "b.txt", 0)):
        transfer(folder, tmp_path / name, to="target", out=tmp_path / out)
        transferred = read_landmarks(tmp_path / out).in_space("RAS")
        np.testing.assert_allclose(transferred.positions, moved(POINTS, similarity()) + shift, atol=1.5)


def test_named_points_are_landmarks_even_with_a_row_for_each_vertex(across):
    rows = [",".join(map(str, point)) for point in SOURCE.vertices]
    named = across("a.csv", ["name,x,y,z", *(f"p{index},{row}" for index, row in enumerate(rows))])
    assert read_landmarks(named).names == tuple(f"p{index}" for index in range(COUNT))
    labelled = across("b.csv", ["label,x,y,z", *(f"part{LABELS[i]},{row}" for i, row in enumerate(rows))])
    assert len(labelled.read_text().splitlines()) == 1 + len(TARGET.vertices)


def test_descriptions_are_carried(across, tmp_path):
    notes = ("Fixed", *["Semi"] * (len(POINTS) - 1))
    write_landmarks(tmp_path / "a.mrk.json", Landmarks.of(POINTS, None, "LPS", notes))
    assert read_landmarks(across("a.mrk.json", None)).descriptions == notes


def test_only_its_own_unchanged_output_is_replaced(across):
    out = across("a.txt", [5, 99])
    assert len(across("a.txt", [5]).read_text().split()) == 1
    out.write_text("corrected\n")
    out.with_name("b.txt").write_text("mine\n")
    for name, cause in (("a.txt", "was changed since"), ("b.txt", "was not written by")):
        with pytest.raises(InputError, match=cause):
            across("a.txt", None, name)
    assert [out.read_text(), out.with_name("b.txt").read_text()] == ["corrected\n", "mine\n"]


def test_a_ply_may_be_text(folder, tmp_path):
    np.savetxt(path := tmp_path / "a.txt", np.c_[LABELS, HEIGHTS])
    for ascii in (False, True):
        transfer(folder, path, to="target", out=tmp_path / f"{ascii}.ply", ascii=ascii)
    assert (tmp_path / "True.ply").read_text("ascii").startswith("ply\nformat ascii 1.0\n")
    for read in (read_vertex_fields, lambda path: vars(load_mesh(path))):
        np.testing.assert_equal(read(tmp_path / "True.ply"), read(tmp_path / "False.ply"))


def test_a_file_is_read_once_and_goes_onto_a_point_cloud(found, tmp_path):
    np.savetxt(path := tmp_path / "a.dat", POINTS)
    annotation, maps = read_annotation(path, SOURCE, "source"), found.correspondence
    path.unlink()
    cloud = replace(maps.target, mesh=Mesh(maps.target.mesh.vertices, TARGET.faces[:0]))
    annotation.write(replace(maps, target=cloud), tmp_path / annotation.name)
    np.testing.assert_allclose(
        read_landmarks(tmp_path / "a.dat.txt").positions, moved(POINTS, similarity()), atol=6
    )


@pytest.mark.thorough
def test_transferring_and_saving_import_neither_jax_nor_matplotlib(tmp_path):
    code = "import sys, syncdiff_jax.scans.results.transfer; "
    code += "from tests.scans.results.made import made_match; "
    code += "made_match().save(sys.argv[1]); sys.exit(sorted({'jax', 'matplotlib'} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, cwd=ROOT)


@pytest.mark.thorough
def test_slicers_own_file_goes_through(real_data, tmp_path):
    skulls = real_data / "wild" / "skulls"
    if not skulls.is_dir():
        pytest.skip("needs the skulls")
    mesh, given = load_mesh(skulls / "off" / "A_J.off"), read_landmarks(skulls / "A_J.mrk.json")
    read_annotation(skulls / "A_J.mrk.json", mesh, "A_J").write(identity(mesh), tmp_path / "b.mrk.json")
    transferred = read_landmarks(tmp_path / "b.mrk.json")
    assert transferred.names == given.names
    assert np.median(np.linalg.norm(transferred.positions - given.positions, axis=1)) < 0.1
