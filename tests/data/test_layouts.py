import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from syncdiff_jax.data.dataset import Entry, Split, Truth, check_truth, merge_splits
from syncdiff_jax.data.layouts import LAYOUTS, load_split
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from tests.generated_layouts import write_layout

# (meshes, pairs) of the generated folders.
SIZES = {
    "faust": {"train": (80, 6400), "test": (20, 400)},
    "scape": {"train": (51, 2601), "test": (20, 400)},
    "faust_a": {"test": (20, 400)},
    "scape_a": {"test": (20, 400)},
    "smal": {"train": (29, 841), "test": (20, 400)},
    "smal_species": {"train": (29, 841), "test": (20, 400)},
    "smal_mixed": {"train": (32, 1024), "test": (17, 289)},
    "psmal": {"train": (3, 6), "test": (3, 6)},
    "dt4d_intra": {"train": (12, 36), "test": (8, 16)},
    "dt4d_inter": {"train": (9, 18), "test": (6, 8)},
    "shrec19": {"test": (43, 42)},
    "topkids": {"train": (26, 676), "test": (26, 25)},
    "shrec16_cuts": {"train": (21, 13), "test": (6, 3)},
    "shrec16_holes": {"train": (21, 13), "test": (6, 3)},
    "shrec16_null": {"train": (8, 8), "test": (8, 8)},
    "folder": {"train": (3, 9), "test": (2, 4)},
}


def vertex_counts(split):
    return [int(entry.path.read_text().split(maxsplit=2)[1]) for entry in split.entries]


def names(split):
    return [entry.name for entry in split.entries]


def touch(root, *files):
    for name in files:
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).touch()


def positions_in_figure(mesh, indices):
    """How far each vertex is from the mesh's centre: a crude signature that a pose changes little."""
    return np.linalg.norm(mesh.vertices[indices] - mesh.vertices[indices].mean(axis=0), axis=1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_lists_its_pairs_with_matching_truth(layout, tmp_path):
    root = write_layout(layout, tmp_path)
    for part, size in SIZES[layout].items():
        split = load_split(layout, root, part)
        assert (len(split.entries), len(split.pairs)) == size
        assert set(split.pairs.ravel()) == set(range(len(split.entries)))
        assert all(entry.repair == (layout == "folder") for entry in split.entries)
        check_truth(split, vertex_counts(split))
        if (layout, part) == ("topkids", "train"):
            assert split.truth is None
            continue
        x, y = (load_mesh(split.entries[index].path) for index in split.pairs[1])
        truth = split.truth(1)
        signatures = positions_in_figure(x, truth.x), positions_in_figure(y, truth.y)
        assert np.corrcoef(*signatures)[0, 1] > 0.7


@pytest.mark.parametrize("layout", LAYOUTS)
def test_missing_or_empty_folder_says_what_is_expected(layout, tmp_path):
    for root in (tmp_path / "absent", tmp_path):
        with pytest.raises(
            InputError, match={"folder": "meshes", "psmal": "Ehm"}.get(layout, "github")
        ) as error:
            load_split(layout, root, "test")
        assert str(root) in str(error.value)


@pytest.mark.parametrize(
    ("layout", "part", "message"),
    [
        ("fuast", "test", "choose from faust"),
        ("faust", "val", "train or test"),
        ("shrec19", "train", "test set"),
    ],
)
def test_unknown_layout_or_split(layout, part, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_split(layout, tmp_path, part)


@pytest.mark.parametrize(
    ("layout", "lost", "message"),
    [
        ("scape", "off/mesh003.off", "expected 71 .off meshes, found 70"),
        ("scape", "corres/mesh060.vts", "mesh060.vts"),
        ("faust_a", "off/tr_reg_085.off", "tr_reg_085.off"),
        ("smal", "off/hippo5.off", "hippo5.off"),
        ("smal_species", "off/cow_1.off", "expected 49 .off meshes, found 48"),
        ("psmal", "test/shapes/cuts_1_cow_01.off", "cuts_1_cow_01.vts: expected the name"),
        ("smal", "test_cat.txt", "test_cat.txt"),
        ("dt4d_intra", "corres/ninja/Walking004.vts", "Walking004.vts"),
        ("shrec19", "off/7.off", "7.off"),
        ("topkids", "off/kid13.off", "kid13.off"),
        ("topkids", "corres/kid13_ref.vts", "kid13_ref.vts"),
        ("shrec16_cuts", "null/off/dog.off", "dog.off"),
        ("shrec16_cuts", "cuts/off/cuts_cat_shape_1.off", "cuts_cat_shape_1.off"),
        ("folder", "corres/figure_4.vts", "figure_4.vts"),
        ("folder", "off/figure_4.off", "test.txt: lists 'figure_4'"),
    ],
)
def test_lost_file_is_named(layout, lost, message, tmp_path):
    root = write_layout(layout, tmp_path)
    (root / lost).unlink()
    with pytest.raises(InputError, match=message):
        load_split(layout, root, "test")


@pytest.mark.parametrize(
    ("layout", "lost"),
    [
        ("scape", "corres/mesh000.vts"),
        ("dt4d_inter", "corres/ninja/Walking000.vts"),
        ("shrec16_holes", "holes/corres/holes_cat_shape_1.vts"),
        ("folder", "corres/figure_0.vts"),
    ],
)
def test_training_needs_no_truth(layout, lost, tmp_path):
    root = write_layout(layout, tmp_path)
    (root / lost).unlink()
    assert load_split(layout, root, "train").truth is None
    assert load_split(layout, root, "test").truth is not None


@pytest.mark.parametrize(
    ("layout", "file"),
    [
        ("faust_a", "corres/tr_reg_080.vts"),
        ("dt4d_inter", "corres/cross_category_corres/crypto_ninja.vts"),
        ("shrec19", "corres/3_4.map"),
        ("topkids", "corres/kid02_ref.vts"),
    ],
)
def test_check_truth_blames_the_faulty_file(layout, file, tmp_path):
    root = write_layout(layout, tmp_path)
    lines = (root / file).read_text().split()
    for faulty, cause in ((lines[1:], "has .* lines"), (["99999", *lines[1:]], "holds the index 99999")):
        (root / file).write_text("\n".join(faulty))
        split = load_split(layout, root, "test")
        with pytest.raises(InputError, match=f"{Path(file).name}: {cause}"):
            check_truth(split, vertex_counts(split))


def test_check_truth_takes_any_callable():
    entries = (Entry("a", Path("a.off")), Entry("b", Path("b.off")))
    split = Split(entries, np.array([[0, 1]]), lambda pair: Truth(np.array([2]), np.array([5])))
    check_truth(split, [3, 6])
    with pytest.raises(InputError, match=r"b\.off"):
        check_truth(split, [3, 5])


def test_smal_never_falls_back_on_the_mixed_split(tmp_path):
    root = write_layout("smal", tmp_path)
    listed = {part: set(names(load_split("smal", root, part))) for part in ("train", "test")}
    for path in root.glob("*_cat.txt"):
        path.unlink()
    for layout in ("smal", "smal_species"):
        assert {part: set(names(load_split(layout, root, part))) for part in listed} == listed
    assert "not comparable" in load_split("smal_mixed", root, "test").note
    (root / "off" / "hippo5.off").rename(root / "off" / "another.off")
    with pytest.raises(InputError, match="hippo5"):
        load_split("smal", root, "train")


def test_a_benchmark_is_found_as_it_was_unpacked(tmp_path):
    root = write_layout("faust_a", tmp_path / "FAUST_a")
    touch(root, "corres/tr_reg_080.sym.vts", "corres/sampleID.vts")
    (root / "off").rename(root / "OFF")
    root.rename(root.with_name("faust_a"))
    split = find_split("faust_a", str(tmp_path), "test")
    assert (len(split.pairs), len(split.truth(1).x) > 0) == (400, True)


def test_topkids_reads_the_original_two_columns(tmp_path):
    root = write_layout("topkids", tmp_path)
    expected = load_split("topkids", root, "test").truth(0)
    (root / "corres/kid01_ref.vts").unlink()
    np.savetxt(root / "corres/kid01_ref.txt", np.column_stack([expected.y, expected.x]) + 1, fmt="%d")
    np.testing.assert_array_equal(load_split("topkids", root, "test").truth(0).x, expected.x)


def test_shrec16_holds_out_every_fifth_shape_unless_there_is_a_test_folder(tmp_path, monkeypatch):
    root = write_layout("shrec16_cuts", tmp_path)
    train, test = (load_split("shrec16_cuts", root, part) for part in ("train", "test"))
    every = sorted(path.stem for path in (root / "cuts/off").iterdir())
    assert [test.entries[y].name for _, y in test.pairs] == every[4::5]
    assert {train.entries[y].name for _, y in train.pairs} == set(every) - set(every[4::5])
    assert "not comparable" in test.note
    for x, y in train.pairs:
        full, partial = train.entries[x], train.entries[y]
        assert (full.name in partial.name, partial.scale_from, full.scale_from) == (True, full.path, None)

    shutil.copytree(root, tmp_path / "SHREC16_test")
    monkeypatch.chdir(root)
    train, test = (load_split("shrec16_cuts", Path(), part) for part in ("train", "test"))
    assert (len(train.pairs), len(test.pairs), test.note) == (16, 16, None)
    assert all("SHREC16_test" in entry.path.parts for entry in test.entries)


def test_folder_finds_meshes_of_any_format(tmp_path):
    touch(tmp_path, "cat 10.OBJ", "cat 2.ply", "meshes/v1.2.stl", "off/dog.vert", "off/dog.tri")
    touch(tmp_path, "._cat 2.ply", "notes.txt", "cat 10.mtl")
    split = load_split("folder", tmp_path, "train")
    assert names(split) == ["cat 2", "cat 10", "dog", "v1.2"]
    assert split.truth is None
    assert "both splits" in split.note


def test_folder_with_one_list_puts_the_rest_in_the_other_split(tmp_path):
    touch(tmp_path, "a.off", "b.off", "c.off", "off/d.off", "e.off")
    (tmp_path / "test.txt").write_text("off/d.off\r\n\r\nb.off\r\na\r\n")
    train, test = (load_split("folder", tmp_path, part) for part in ("train", "test"))
    assert (names(train), names(test), test.note) == (["c", "e"], ["d", "b", "a"], None)
    (tmp_path / "train.txt").write_text("a\nc\n")
    assert "1 of the 3 test meshes" in load_split("folder", tmp_path, "test").note


@pytest.mark.parametrize(
    ("files", "message"), [(["a.off"], "at least two"), (["a.off", "b.off", "meshes/a.ply"], "same name")]
)
def test_folder_refuses_too_few_or_ambiguous_meshes(files, message, tmp_path):
    touch(tmp_path, *files)
    with pytest.raises(InputError, match=message):
        load_split("folder", tmp_path, "train")


def test_a_million_pairs_are_listed_without_reading_a_mesh(tmp_path):
    touch(tmp_path, *(f"{number}.off" for number in range(1000)))
    assert load_split("folder", tmp_path, "train").pairs.shape == (1_000_000, 2)


def test_merging_keeps_pairs_and_truth_and_shares_meshes(tmp_path):
    root = write_layout("dt4d_intra", tmp_path)
    inter, intra = (load_split(layout, root, "train") for layout in ("dt4d_inter", "dt4d_intra"))
    merged = merge_splits([inter, intra])
    assert (len(merged.entries), len(merged.pairs)) == (12, 54)
    check_truth(merged, vertex_counts(merged))
    sources = [(split, pair) for split in (inter, intra) for pair in range(len(split.pairs))]
    for index, (split, pair) in enumerate(sources):
        assert [merged.entries[i] for i in merged.pairs[index]] == [
            split.entries[i] for i in split.pairs[pair]
        ]
        np.testing.assert_array_equal(merged.truth(index).y, split.truth(pair).y)
    across = merge_splits([inter, intra], across=True)
    assert (len(np.unique(across.pairs, axis=0)), across.truth) == (144, None)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("layout", "folder", "train_pairs", "test_pairs"),
    [
        ("faust", "FAUST_r", 6400, 400),
        ("scape", "SCAPE_r", 2601, 400),
        ("smal", "SMAL_r", 841, 400),
        ("topkids", "TOPKIDS", 676, 25),
        ("shrec16_cuts", "SHREC16", 96, 24),
        ("shrec16_holes", "SHREC16", 64, 15),
    ],
)
def test_real_benchmarks(layout, folder, train_pairs, test_pairs):
    if not os.environ.get("SYNCDIFF_TEST_DATA"):
        pytest.skip("SYNCDIFF_TEST_DATA does not name a folder of the benchmarks")
    root = Path(os.environ["SYNCDIFF_TEST_DATA"]) / folder
    train, test = (load_split(layout, root, part) for part in ("train", "test"))
    assert (len(train.pairs), len(test.pairs)) == (train_pairs, test_pairs)
    check_truth(test, vertex_counts(test))


def test_psmal_is_zero_based_and_keeps_the_shared_scale(tmp_path):
    root = write_layout("psmal", tmp_path)
    path, split = root / "test/maps/cuts_0_cow_01_cuts_1_cow_01.vts", load_split("psmal", root, "test")
    counts = vertex_counts(split)
    rest = ["-1"] * (counts[0] - 3)
    path.write_text("\n".join(["0", "-1", "7", *rest]))
    assert split.pairs[0].tolist() == [1, 0] and split.marks_overlap
    assert (split.truth(0).x.tolist(), split.truth(0).y.tolist()) == ([0, 7], [0, 2])
    assert {entry.area for entry in split.entries} == {1}
    for first, cause in (
        (["0", "1"], "has .* lines"),
        (["0", "-2", "1"], "line 2"),
        (["0", "1 2", "1"], "line 2"),
        (["0", "1", str(counts[1])], "0-based index"),
        (["-1"] * 3, "no vertex"),
    ):
        path.write_text("\n".join([*first, *rest]))
        with pytest.raises(InputError, match=f"{path.name}.*{cause}"):
            check_truth(split, counts)


def test_a_test_set_under_another_name_may_be_the_root_with_the_training_set_beside_it(tmp_path):
    root = write_layout("shrec19", tmp_path).rename(tmp_path / "SHREC19_d")
    scape, run = write_layout("scape", tmp_path), "scape+shrec19"
    assert find_split("shrec19", str(root), "test", run).note is None
    assert find_split("scape", str(root), "train", run).entries[0].path.is_relative_to(scape)
    for path in root.glob("corres/*7*.map"):
        path.unlink()
    assert "not comparable" in find_split("shrec19", str(root), "test", run).note
