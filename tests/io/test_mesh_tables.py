"""Points in tables and arrays, as people, scripts and spreadsheets write them."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh
from syncdiff_jax.io.meshes.point_files import read_csv, read_npy, read_xyz
from syncdiff_jax.io.tables import read_table
from syncdiff_jax.io.values import read_array

POINTS = [[0.5, -1.25, 2.0], [10.0, 0.75, -3.5], [4.5, 6.0, 0.125], [-7.0, 8.5, 9.25]]


def rows(template, decimal="."):
    lines = (
        template.format(*(str(value).replace(".", decimal) for value in point), i=i, id=101 + 7 * i)
        for i, point in enumerate(POINTS)
    )
    return "\n".join(lines) + "\n"


TABLES = {
    "id": "id,x,y,z\n" + rows("{id},{0},{1},{2}"),
    "any order": "Z,weight,X,name,Y\n" + rows("{2},1.5,{0},p {i},{1}"),
    "id without a header": rows("{id} {0} {1} {2}"),
    "names without a header": rows("left eye {i}\t{0}\t{1}\t{2}"),
    "title": "Scan 3 of 2024;;\n;;\nx (mm);y (mm);z (mm)\n" + rows("{0};{1};{2}", ","),
    "title without a header": "Skull 12, left\n" + rows("{0},{1},{2}"),
    "units": "sep=,\ny,x,z\nmm,mm,mm\n" + rows("{1},{0},{2}"),
    "quoted decimal commas": '"x","y","z"\n' + rows('"{0}","{1}","{2}"', ","),
    "spaces and decimal commas": rows("{0} {1} {2}", ","),
    "spaced units": "z [mm] y [mm] x [mm]\n" + rows("  {2}   {1} {0} # seen"),
    "aligned": "Point ID   Z   Y   X\n" + rows("{id}   {2}   {1}   {0}"),
    "trailing delimiter": rows("{0};{1};{2};"),
    "pandas": ",0,1,2\n" + rows("{i},{0},{1},{2}"),
    "pandas without an index": "0,1,2\n" + rows("{0},{1},{2}"),
    "R": '"z" "y" "x"\n' + rows('"{id}" {2} {1} {0}'),
    "R without names": '"","V1","V2","V3"\n' + rows('"{id}",{0},{1},{2}'),
    "NumPy": "# z y x\n" + rows("{2},{1},{0}"),
    "remark": "# x y z are in mm\n" + rows("{0} {1} {2}"),
    "CloudCompare": "//R,G,B,X,Y,Z\n" + rows("9,9,9,{0},{1},{2}"),
    "ParaView": "Normals:0,Normals:1,Normals:2,Points:0,Points:1,Points:2\n" + rows("0,0,1,{0},{1},{2}"),
    "prefixes": "nx,ny,nz,pos_x,pos_y,pos_z\n" + rows("0,0,1,{0},{1},{2}"),
    "totals": "id,x,y,z\n" + rows("{id},{0},{1},{2}") + "Total,8,14,7.875\nMean,2,3.5,1.97\n",
    "count": "4\n" + rows("{0} {1} {2} 255 0 0"),
}


@pytest.mark.parametrize("name", TABLES)
def test_columns_are_found(name):
    for encoding, end in (("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")):
        for read in (read_csv, read_xyz):
            assert read(TABLES[name].replace("\n", end).encode(encoding)).vertices.tolist() == POINTS


def test_a_table_gives_names_missing_values_and_lines():
    table = read_table('Crâne\nName;X;Y;Z\nnasion;;;\n\n"a; #1";1,5;NA;3\nb;1;2;3\n'.encode("cp1252"))
    assert table.words(table.column("label", "name")) == ["nasion", "a; #1", "b"]
    np.testing.assert_array_equal(table.points(), [[np.nan] * 3, [1.5, np.nan, 3], [1, 2, 3]])
    assert table.places.tolist() == [3, 5, 6]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,x,y\n" + rows("{id},{0},{1}"), "names no columns x, y and z"),
        ("specimen,age,mass,length\n" + rows("s{i},{0},{1},{2}"), "names no columns"),
        ("x,y,z\n" + rows("{0},{1},{2}", ","), "line 2: has 6 values where 3"),
        ("x,y,z\n" + rows("{0},{1},{2}") + "1,2", "line 6.*cut short"),
        ("1 one 1\n" + rows("{0} {1} {2}"), "line 1: 'one' is not a number"),
        (rows("{0};{1};{2}") + "1,234;1;1\n", "line 5: '1,234'.*grouping"),
        ("#DIV/0!,1,1\n" + rows("{0},{1},{2}"), "line 1: '#DIV/0!' is not a number"),
        (rows("7 {0} {1} {2}"), "may be ids or x"),
        ("9\n" + rows("{0} {1} {2}"), "promises 9 rows"),
        (rows("{0} {1}"), "3 coordinates"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_csv(text.encode())


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.integers(0, 2**32),
    st.permutations(["x", "y", "z", "id", "note"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["", "Specimen 7\n\n", "# made on 1 2 2024\n"]),
)
def test_any_order_delimiter_and_title(seed, order, marks, title):
    random = np.random.default_rng(seed)
    points = random.normal(size=(random.integers(1, 9), 3)) * 10.0 ** random.integers(-6, 6)
    lines = [order]
    for number, point in enumerate(points.tolist()):
        cells = {axis: str(value).replace(".", marks[1]) for axis, value in zip("xyz", point, strict=True)}
        lines.append([(cells | {"id": str(number), "note": "é"})[name] for name in order])
    text = title + "\n".join(marks[0].join(line) for line in lines)
    np.testing.assert_array_equal(read_csv(text.encode()).vertices, points)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_arrays_in_any_layout():
    points = np.array(POINTS)
    records = np.rec.fromarrays(points.T[::-1], names="z,y,x")
    for array in (
        points.astype(">f4"),
        np.asfortranarray(points),
        points.T,
        points[None],
        np.c_[points, points],
        records,
    ):
        assert read_npy(npy(array)).vertices.tolist() == POINTS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (npy(np.array([{}])), "pickled"),
        (npy(np.ones((5, 2))), r"shape \(5, 2\)"),
        (npy(np.ones((5, 3))).replace(b"(5, 3), }" + b" " * 10, b"(50000000000, 3), }"), "cut short"),
    ],
    ids=["objects", "flat", "absurd"],
)
def test_other_arrays_are_refused(content, cause):
    with pytest.raises(InputError, match=cause):
        read_npy(content)


@pytest.mark.filterwarnings("error")
def test_an_array_from_python_2_is_read_without_a_warning():
    data = npy(np.array(POINTS, float)).replace(b", 3), } ", b", 3L), }")
    assert b"3L" in data and read_array(data).tolist() == POINTS


@pytest.mark.parametrize("text", ["1 2 3\n4 5 6.5\n7 8 0\n0 1 2\n", "x,y,z\n1,2,3\n4,5,6.5\n7,8,0\n0,1,2\n"])
def test_a_point_cloud_may_be_named_txt(tmp_path, text):
    (tmp_path / "scan.txt").write_text(text)
    found = load_mesh(tmp_path / "scan.txt")
    assert found.is_point_cloud and found.vertices.tolist() == [[1, 2, 3], [4, 5, 6.5], [7, 8, 0], [0, 1, 2]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_array_of_bytes_beyond_ascii_is_read_as_text(encoding):
    words = ["fémur", "", "tibia"]
    assert read_array(npy(np.array([word.encode(encoding) for word in words]))).tolist() == words
