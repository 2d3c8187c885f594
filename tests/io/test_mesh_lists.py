import pytest

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.lists import read_indices, read_names


@pytest.mark.parametrize(
    "text",
    [
        "3\n1200\n1\n",
        "\ufeff3 \r\n\r\n1200\t\r\n1",
        "  3.0000000e+00\r  1.2e+03\r  1.0000000e+00\r",
        "3 1200 1\n",
        "3,1200,1\n",
        "2 1200\n3 1\n1 3\n",
        "vertex,match\n1,3\n2,1200\n3,1\n",
        "3 0.5 0.25 1\n1200 0 0 1\n1 -0.1 0 0\n",
    ],
)
def test_layouts_of_ground_truth(tmp_path, text):
    (tmp_path / "a.vts").write_bytes(text.encode())
    assert read_indices(tmp_path / "a.vts").tolist() == [2, 1199, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n\n0\n", "line 3: 0 is not an index"),
        ("1\n-1\n", "line 2: -1 is not"),
        ("1\n2.5\n", "line 2: 2.5 is no vertex"),
        ("1\nnan\n", "line 2: nan is no vertex"),
        ("1\nx\n", "line 2: 'x' is not"),
        ("7\n1,200\n3\n4\n", "line 2: 1.2 is no vertex"),
        ("1 5\n3 6\n", "vertex 2 is missing"),
        ("1 5\n1 6\n", "line 2: vertex 1 is listed twice"),
        ("1 2 3 4\n5 6 7 8\n", "has 4 columns"),
        ("vertex,match\n1,\n2,\n", "line 2: nan is no vertex"),
        ("# nothing\n", "holds no rows"),
    ],
)
def test_bad_ground_truth_is_named_with_its_line(tmp_path, text, cause):
    (tmp_path / "a.vts").write_text(text)
    with pytest.raises(InputError, match=f"a.vts: {cause}"):
        read_indices(tmp_path / "a.vts")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_in_any_encoding(tmp_path, encoding):
    (tmp_path / "a.txt").write_bytes("café 1 \r\n\r\ncat#2\rdog".encode(encoding))
    assert read_names(tmp_path / "a.txt") == ["café 1", "cat#2", "dog"]
