import json
import os
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.landmarks.kinds import read_landmarks, read_specimens, write_landmarks, write_specimens
from syncdiff_jax.io.landmarks.model import Landmarks
from tests.io.landmark_files import FCSV, FILES, PICKED, POINTS

SEEDED = settings(
    derandomize=True, database=None, deadline=None, max_examples=int(os.environ.get("SYNCDIFF_EXAMPLES", 40))
)
NAMED = [".mrk.json", ".fcsv", ".pp", ".pts", ".csv", ".tsv", ".txt"]
NAN = [np.nan] * 3
VERTICES = np.arange(30.0).reshape(10, 3)
NAMES = st.text("""ab1 2,;|"'#=-<&é形%/.""", min_size=1, max_size=8).map(str.strip).filter(bool)
NAMES |= st.sampled_from(["Total", "NA", "x", "1.5", "#N/A"])
ROWS = st.lists(st.floats(-1e3, 1e3) | st.integers(-3, 3), min_size=3, max_size=3).filter(
    lambda row: row != [-1, -1, -1]
)
ROWS |= st.just(NAN)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("landmarks")


def read(folder, suffix, text, name=""):
    (path := folder / f"points{suffix}").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_landmarks(path, VERTICES, name)


@pytest.mark.parametrize("suffix", [*NAMED, ".tps", ".nts", ".npy"])
@SEEDED
@given(
    st.lists(st.tuples(NAMES, ROWS, NAMES | st.just("")), min_size=1, max_size=6),
    st.booleans(),
    st.sampled_from(["LPS", "RAS", None]),
)
def test_names_order_and_missing_points_make_the_round_trip(folder, suffix, points, named, space):
    names, rows, notes = zip(*points, strict=True)
    written = Landmarks.of(rows, names if named else None, space, notes)
    write_landmarks(path := folder / f"points{suffix}", written)
    found = read_landmarks(path)
    np.testing.assert_array_equal(found.positions, written.positions)
    if suffix in NAMED:
        assert found.labels == written.labels
    if suffix in NAMED[:2] + NAMED[4:]:
        assert (found.space, found.notes) == (space or ("LPS" if suffix in NAMED[:2] else None), notes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [*NAMED, ".tps"])
@SEEDED
@given(
    st.integers(0, 999),
    st.integers(0, 30),
    st.sampled_from([b"", b"\n", b",", b'"', b"1e999", b"\xff", b"="]),
)
def test_damage_gives_landmarks_or_an_input_error(folder, suffix, place, length, snippet):
    write_landmarks(path := folder / f"points{suffix}", Landmarks.of(POINTS, "abc"))
    data = path.read_bytes()
    place %= len(data)
    try:
        found = read(folder, suffix, data[:place] + snippet + data[place + length :])
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert found.positions.shape == (len(found.labels), 3)
        assert np.isnan(found.positions[~found.present]).all()


@pytest.mark.parametrize("name", FILES)
def test_files_are_read_as_their_tools_write_them(folder, name, caplog):
    content, names, space = FILES[name]
    found = read(folder, name, content, "bone.ply")
    np.testing.assert_array_equal(found.positions, POINTS)
    assert (found.labels, found.space, caplog.text) == (tuple(names), space, "")


@pytest.mark.parametrize("suffix", [".tps", ".nts", ".dta", ".csv", ".tsv"])
@SEEDED
@given(
    st.lists(NAMES, min_size=2, max_size=4, unique=True), st.lists(NAMES, min_size=2, max_size=4), st.data()
)
def test_several_specimens_make_the_round_trip(folder, suffix, specimens, names, data):
    rows = st.lists(ROWS, min_size=len(names), max_size=len(names))
    written = [(name, Landmarks.of(data.draw(rows), names)) for name in specimens]
    write_specimens(path := folder / f"all{suffix}", written)
    for (name, own), (found_name, found) in zip(written, read_specimens(path), strict=True):
        np.testing.assert_array_equal(found.positions, own.positions)
        assert found_name == (re.sub("[ \"',]", "_", name) if suffix in (".nts", ".dta") else name)
        assert found.names == (own.names if suffix.endswith("sv") else None)


def test_groups_that_may_be_specimens_are_not_joined_in_silence(folder, caplog):
    text = "animal,point,x,y,z\n" + "".join(f"{who},{point},1,2,3\n" for who in "pq" for point in "abc")
    assert len(read(folder, ".csv", text, "q.ply")) == 3 and not caplog.text
    assert len(read(folder, ".csv", text, "r.ply")) == 6 and "is read as one specimen" in caplog.text
    with pytest.raises(InputError, match="holds 2 specimens"):
        read(folder, ".csv", text.replace("animal", "Specimen ID"), "r.ply")
    with pytest.raises(InputError, match="holds 2 specimens"):
        read(folder, ".csv", "id,x,y,z\n" + "p,1,2,3\n" * 3 + "q,1,2,3\n" * 3, "r.ply")
    read(folder, ".csv", text.replace("q,a", "qq,a"), "q.ply")
    assert "has 2 points for q.ply, and 3 for another" in caplog.text


@pytest.mark.parametrize(
    ("suffix", "text", "names"),
    [
        (".txt", "7\n0\n3\n9\n", "1234"),
        (".txt", "7 0 3 9\n", "1234"),
        (".vts", "8\n1\n4\n10\n", "1234"),
        (".csv", "a,7\nb,0\nc,3\nd,9\n", "abcd"),
        (".csv", "id,vertex\n5,7\n6,0\n7,3\n8,9\n", "5678"),
    ],
)
def test_vertex_indices_are_read_and_written_as_such(folder, suffix, text, names):
    found = read(folder, suffix, text)
    np.testing.assert_array_equal(found.positions, VERTICES[[7, 0, 3, 9]])
    write_landmarks(folder / "again.txt", found)
    again = read_landmarks(folder / "again.txt", VERTICES)
    assert (again.vertices.tolist(), again.labels) == ([7, 0, 3, 9], tuple(names))


@pytest.mark.parametrize(
    ("suffix", "text", "cause"),
    [
        (".txt", "1\n10\n", "entry 2 is not one of the mesh's 10 vertices"),
        (".txt", "1.5\n2\n", "1.5 is not a vertex index"),
        (".csv", "x,y\n1,2\n3,4\n", "does not name each of x, y and z"),
        (".csv", "a,1,2,3\nb,4,five,6\nc,7,8,9\n", "line 2: 'five' is not a number"),
        (".csv", "1.5,2,3,4,5,6,7,8\n" * 2, "one point a row"),
        (".csv", "1.5,2,3,4,5,6,7,8,9\n" * 2, "holds 2 specimens (without names)"),
        (".csv", "name,x,y,z\na,1,2,3\nb,4,5,6\nc,7,8,9\n" * 2, "lists the same landmarks 2 times"),
        (".csv", "a,1,2,3\nb,4,5\nc,7,8,9\n", "is a value left out?"),
        (".txt", "1 2\n3 4\n", "give --landmarks this file alone"),
        (".nts", "1 1 4 0 dim=2\n1 2 3 4\n", "have 2 coordinates"),
        (".nts", "1 1L 6 0\nbone\n1 2 3 4\n", "promises 6 values but has 4; is the file cut short?"),
        (".json", '{"markups": [{"contr', "is cut short"),
        (".json", '{"points": []}', "is damaged, or is not a markups file"),
        (".csv", "#DIV/0!,2,3\n4,5,6\n", "line 1: '#DIV/0!' is not a number"),
        (".tps", "LM=1\n1 2\n", "line 2: a point needs 3 coordinates, not 2"),
        (".tps", "LM3=2\n1 2 3\n", "promises 2 points but has 1"),
        (".pts", "Version 1.0\n2\na 1 2 3\n", "promises 2 points but has 1"),
        (".fcsv", FCSV.replace("= 0", "= IJK"), "coordinate system is 'IJK'"),
        (".fcsv", FCSV[:-12], "values where 14 are expected"),
        (".json", '{"markups": []}', "holds no landmarks"),
        (".json", "[1]", "not a markups file"),
        (".pp", PICKED[:-9], "cut short"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(folder, suffix, text, cause):
    with pytest.raises(InputError, match=f"points{suffix}: .*{re.escape(cause)}"):
        read(folder, suffix, text)


def test_one_tps_file_holds_many_specimens(tmp_path):
    names = ["b.1", "b.2", r"C:\scans\c.ply"]
    write_specimens(
        path := tmp_path / "all.tps", [(name, Landmarks.of([[i] * 3])) for i, name in enumerate(names)]
    )
    assert [name for name, _ in read_specimens(path)] == names
    assert [read_landmarks(path, name=name).positions[0, 0] for name in ("b.2.ply", "C.obj")] == [1, 2]
    with pytest.raises(InputError, match=r"holds 3 specimens.*'d\.ply'"):
        read_landmarks(path, name="d.ply")


def test_what_is_written_has_the_fields_that_others_demand(tmp_path):
    landmarks = Landmarks.of(POINTS, ["=1+1", "two\nlines", "c"])
    for name in ("a.mrk.json", "a.csv"):
        write_landmarks(tmp_path / name, landmarks)
    stored = json.loads((tmp_path / "a.mrk.json").read_text())
    assert re.search(r"markups-schema-v1\.\d+\.\d+\.json#?$", stored["@schema"])
    (markup,) = stored["markups"]
    assert (markup["type"], markup["coordinateSystem"]) == ("Fiducial", "LPS")
    assert [point["position"] for point in markup["controlPoints"]] == [POINTS[0], "", POINTS[2]]
    assert markup["controlPoints"][1]["positionStatus"] == "undefined"
    assert all(
        each["description"] == "" and len(each["orientation"]) == 9 for each in markup["controlPoints"]
    )
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines[:3] == ["name,x,y,z", '"\'=1+1",1.5,-2.0,3.0', '"two lines",NaN,NaN,NaN']


def test_a_tool_gets_back_the_kind_of_table_or_json_that_it_wrote(folder):
    write_landmarks(path := folder / "a.csv", read(folder, ".fcsv", FCSV))
    assert path.read_text().splitlines()[::2] == ["label,r,a,s,defined,description", 'b,NaN,NaN,NaN,0,""']
    write_landmarks(path := folder / "a.json", read(folder, ".json", FILES["scalismo.json"][0]))
    assert json.loads(path.read_text()) == [{"id": "abc"[row], "coordinates": POINTS[row]} for row in (0, 2)]


@pytest.mark.parametrize(
    ("suffix", "names", "notes", "warning"),
    [
        (".tps", "abc", None, "no place for the points' names"),
        (".pp", "abc", ["Semi"] * 3, "no place for the points' descriptions"),
        (".fcsv", ["#1", "b", "c"], None, "geomorph and Morpho misread"),
        (".fcsv", "abc", ["Semi"] * 3, ""),
        (".tps", "123", None, ""),
    ],
)
def test_what_a_format_cannot_say_is_warned_of(folder, caplog, suffix, names, notes, warning):
    write_landmarks(folder / f"a{suffix}", Landmarks.of(POINTS, names, None, notes))
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["1e999 2\n3 4\n", "5 1e999 -2 3\n7 1 1 2\n"])
def test_an_infinite_number_gives_no_stray_warning(folder, text):
    with suppress(InputError):
        assert not read(folder, ".txt", text).present[0]


def test_an_fcsv_guards_names_that_a_spreadsheet_would_run(tmp_path):
    write_landmarks(tmp_path / "a.fcsv", Landmarks.of(np.eye(3), ["=1+1", "'@a", "b"], None, ["", "", "+1"]))
    assert all(cell in (tmp_path / "a.fcsv").read_text() for cell in (",'=1+1,", ",'+1,"))
    found = read_landmarks(tmp_path / "a.fcsv")
    assert (found.names, found.notes[2]) == (("=1+1", "'@a", "b"), "+1")


def test_a_stacked_table_keeps_a_row_whose_specimen_is_spelled_otherwise(tmp_path):
    names = ["bone", "Bone", "bone", "a", "a", "a", "A", "A", "A"]
    rows = "".join(f"{name},{row},0.5,0\n" for row, name in enumerate(names))
    (tmp_path / "a.csv").write_text(f"specimen,x,y,z\n{rows}")
    for name, expected in (("bone", [0, 1, 2]), ("A", [6, 7, 8])):
        assert read_landmarks(tmp_path / "a.csv", name=name).positions[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("name", "start", "row"),
    [("a.csv", "x,y,z", "1,2,3"), ("a.fcsv", "", "a,1,2,3,1,1"), ("a.tps", "LM3=102000", "1 2 3")],
)
def test_too_many_landmarks_are_refused_before_they_are_all_read(tmp_path, name, start, row):
    (tmp_path / name).write_text("\n".join([start, *[row] * 102_000, "no point"]))
    np.save(tmp_path / "a.npy", np.zeros((100_001, 3), np.float32))
    for path in (tmp_path / name, tmp_path / "a.npy"):
        with pytest.raises(InputError, match=f"{path.name}: has more than the limit of 100,000 points"):
            read_landmarks(path)
