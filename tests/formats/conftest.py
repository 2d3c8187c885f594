import pytest

from syncdiff_jax.mesh.load import load_mesh_file


@pytest.fixture
def load_file(tmp_path):
    def write_and_load(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_mesh_file(tmp_path / name)

    return write_and_load


@pytest.fixture
def load(load_file):
    return lambda name, content: load_file(name, content).mesh
