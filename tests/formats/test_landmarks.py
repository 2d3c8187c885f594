import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.landmarks import (
    Landmarks,
    read_landmarks,
    read_specimens,
    write_landmarks,
    write_specimens,
)

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
NAMED = [".mrk.json", ".fcsv", ".pp", ".pts", ".csv", ".tsv", ".txt"]
NAN = [np.nan] * 3
POINTS = [[1.5, -2, 3], NAN, [4, 5.25, 6]]
VERTICES = np.arange(30.0).reshape(10, 3)
NAMES = st.text("""ab1 2,;|"'#=-<&é形%/.""", min_size=1, max_size=8).map(str.strip).filter(bool)
ROWS = st.lists(st.floats(-1e3, 1e3) | st.integers(-3, 3), min_size=3, max_size=3) | st.just(NAN)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("landmarks")


def read(folder, suffix, text, name=""):
    (path := folder / f"points{suffix}").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_landmarks(path, VERTICES, name)


@pytest.mark.parametrize("suffix", [*NAMED, ".tps", ".npy"])
@SEEDED
@given(
    st.lists(st.tuples(NAMES, ROWS), min_size=1, max_size=6), st.booleans(), st.sampled_from(["LPS", "RAS"])
)
def test_names_order_and_missing_points_make_the_round_trip(folder, suffix, points, named, space):
    names, rows = zip(*points, strict=True)
    written = Landmarks.of(rows, names if named else None, space)
    write_landmarks(path := folder / f"points{suffix}", written)
    found = read_landmarks(path)
    np.testing.assert_array_equal(found.positions, written.positions)
    assert found.labels == (written if suffix in NAMED else Landmarks.of(rows)).labels
    assert found.space == (space if suffix in NAMED[:2] else None)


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


FCSV = "# Markups fiducial file version = 4.10\n# CoordinateSystem = 0\n# columns = "
FCSV += "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
FCSV += '1,1.5,-2,3,0,0,0,1,1,1,0,a,"two\nlines",Node1\r,2,0\n2,7,7,7,0,0,0,1,1,1,0,b,,,0,0\n'
FCSV += "3,4,5.25,6,0,0,0,1,1,1,0,c,,\n"
MARKUPS = [
    {"coordinateSystem": "RAS", "controlPoints": [{"label": "a", "position": [1.5, -2, 3]}]},
    {"type": "ROI", "controlPoints": [{"label": "box", "position": [0, 0, 0]}]},
    {"controlPoints": [{"label": "b", "position": [7, 7, 7], "positionStatus": "preview"}]},
    {"type": "Curve", "controlPoints": [{"label": "c", "position": [-4, -5.25, 6]}]},
]
PICKED = (
    '<!DOCTYPE PickedPoints><PickedPoints><DocumentData/><point z="3" y="-2" x="1.5" name="a" active="1"/>'
)
PICKED += (
    '<point x="0" y="0" z="0" name="b" active="0"/><point x="4" y="5.25" z="6" name="c"/></PickedPoints>'
)


@pytest.mark.parametrize(
    ("suffix", "text", "names", "space"),
    [
        (".fcsv", FCSV, "abc", "RAS"),
        (".mrk.json", json.dumps({"markups": MARKUPS}), "abc", "RAS"),
        (".PP", PICKED.encode("utf-16"), "abc", None),
        (".pts", "Version 1.0\r\n3\r\na 1.5 -2 3\r\nb 9999 9999 9999\r\nc 4 5.25e+000 6\r\n", "abc", None),
        (".tps", "lm3=2\n3 -4 6\nNA NA NA\nCURVES=1\nPOINTS=1\n8 10,5 12\nID=x\nSCALE=0,5\n", "123", None),
        (".csv", "label,r,a,s,defined\na,1.5,-2,3,1\nb,0,0,0,0\nc,4,5.25,6,1\n", "abc", "RAS"),
        (".csv", "Skull 7\nZ;Y;X;Point\n3;-2;1,5;a\n;;;b\n6;5,25;4;c\n", "abc", None),
        (".csv", "side,x,y,z\nleft,1.5,-2,3\nleft,NA,NA,NA\nright,4,5.25,6\n", "123", None),
        (".csv", "x,y,z\n1.5,-2,3\n,,\n4,5.25,6\n", "123", None),
        (".txt", "a 1.5 -2 3\nb NA NA NA\nc 4 5.25 6\nTotal 5.5 3.25 9\n", "abc", None),
        (".txt", "5 1.5 -2 3\n7 NA NA NA\n8 4 5.25 6\n", "578", None),
    ],
)
def test_files_are_read_as_their_tools_write_them(folder, suffix, text, names, space):
    found = read(folder, suffix, text)
    np.testing.assert_array_equal(found.positions, POINTS)
    assert (found.labels, found.space) == (tuple(names), space)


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
        (".csv", "1.5,2,3,4,5,6,7,8,9\n" * 2, "one point a row"),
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
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines[:3] == ["name,x,y,z", '"\'=1+1",1.5,-2.0,3.0', '"two lines",NaN,NaN,NaN']
