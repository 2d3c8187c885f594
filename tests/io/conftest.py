import tracemalloc

# The readers load these on first use, which must not count towards a file's memory.
import nibabel  # noqa: F401
import pytest
import scipy.io  # noqa: F401

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import load_mesh_file


@pytest.fixture
def load_file(tmp_path):
    def write_and_load(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_mesh_file(tmp_path / name)

    return write_and_load


@pytest.fixture
def load(load_file):
    return lambda name, content: load_file(name, content).mesh


@pytest.fixture
def memory_to_refuse(load):
    def peak_bytes(name, content, cause):
        tracemalloc.start()
        try:
            with pytest.raises(InputError, match=f"{name}: .*{cause}"):
                load(name, content)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return peak_bytes
