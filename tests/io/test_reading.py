import io
import tracemalloc
import zipfile

import numpy as np
import pytest

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.reading import read_json, read_npz


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 100_000, "is damaged"),
        ("[1]", "is not a JSON object"),
        ('{"a": 1', "is cut short"),
        ('{"a": ' + "1" * 10_000 + "}", "is damaged"),
        ("{}" + " " * 2**24, "larger than the limit of 16 MiB"),
    ],
    ids=["nested", "list", "cut", "long number", "large"],
)
def test_faulty_json_is_named(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=f"a.json: .*{cause}"):
        read_json(tmp_path / "a.json")


def test_json_and_arrays_are_read_as_saved(tmp_path):
    (tmp_path / "a.json").write_bytes('{"é": [1]}'.encode("utf-8-sig"))
    assert read_json(tmp_path / "a.json") == {"é": [1]}
    arrays = {
        "a/b": np.eye(2, 3).T,
        "text": np.array(""),
        "none": np.empty((0, 3), int),
        "on": np.array(True),
    }
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    np.testing.assert_equal(read_npz(tmp_path / "a.npz"), arrays)


@pytest.mark.parametrize(
    ("header", "claimed", "cause"),
    [
        ({"descr": "<f8", "shape": (10**9,)}, None, "does not hold the array"),
        ({"descr": "|O", "shape": (1,)}, None, "pickled"),
        ({"descr": "<f8", "shape": (1,)}, 2**31 + 1, "more than the limit of 2 GiB"),
    ],
)
def test_an_archives_claims_take_no_memory(tmp_path, header, claimed, cause):
    np.lib.format.write_array_header_1_0(member := io.BytesIO(), header | {"fortran_order": False})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", member.getvalue() + bytes(8))
        archive.filelist[0].file_size = claimed or archive.filelist[0].file_size
    tracemalloc.start()
    with pytest.raises(InputError, match=f"a.npz: .*{cause}"):
        read_npz(tmp_path / "a.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22
