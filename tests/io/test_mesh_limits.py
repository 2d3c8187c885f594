"""A small file that claims or unpacks to a huge mesh is refused before the memory is taken."""

import base64
import re
import struct
import zlib

import numpy as np
import pytest

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.polygons import MAX_CONCAVE_CORNERS
from syncdiff_jax.io import reading
from syncdiff_jax.io.landmarks.kinds import MAX_LANDMARK_BYTES
from syncdiff_jax.io.landmarks.model import MAX_LANDMARKS
from syncdiff_jax.io.meshes import volumes
from syncdiff_jax.io.meshes.arrays import MAX_NON_FINITE_SHARE
from tests.io.writers import CORNERS, TRIANGLES, Gltf, gifti, legacy_vtk, packed, vtp
from tests.support import ROOT

LIMIT = "more than the limit of 512 MiB"
ZEROS = bytes(2**24)
VTP, POINTS = vtp(CORNERS, TRIANGLES).decode(), packed(CORNERS.tobytes())


def scene(vertices, nodes=1, instances=1):
    file = Gltf()
    file.attributes["POSITION"] = file.accessor(count=vertices)
    copies = {"attributes": {"TRANSLATION": file.accessor(count=instances)}}
    file.node["extensions"] = {"EXT_mesh_gpu_instancing": copies}
    file.tree |= {"nodes": [file.node] * nodes, "scenes": [{"nodes": list(range(nodes))}]}
    return file.encode()


def mat(claimed):
    variable = zlib.compress(struct.pack("<2I", 14, claimed) + ZEROS)
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(variable)) + variable


CLAIMS = {
    "zeros.gltf": (scene(10**8), LIMIT),
    "nodes.gltf": (scene(10**6, nodes=100), LIMIT),
    "instances.gltf": (scene(10**4, instances=10**4), LIMIT),
    "points.vtp": (VTP.replace('Points="6"', 'Points="100000000"'), LIMIT),
    "cells.vtp": (VTP.replace('Polys="8"', 'Polys="100000000"'), LIMIT),
    "block.vtp": (VTP.replace(POINTS, packed(ZEROS, 2**31)), LIMIT),
    "understated.vtp": (VTP.replace(POINTS, packed(ZEROS, CORNERS.nbytes)), "more than it claims"),
    "entities.vtp": ('<!DOCTYPE a [<!ENTITY a "aaaa">]>' + VTP, "entities"),
    "points.vtk": (
        legacy_vtk(CORNERS, TRIANGLES, binary=False, version=5.1).replace(b"POINTS 6", b"POINTS 100000000"),
        "cut short",
    ),
    "points.gii": (gifti().replace(b'Dim0="6"', b'Dim0="100000000"'), LIMIT),
    "understated.gii": (
        re.sub(rb"<Data>[^<]*", b"<Data>" + base64.b64encode(zlib.compress(ZEROS)), gifti()),
        "more than it claims",
    ),
    "lh.pial": (b"\xff\xff\xfe\n\n" + struct.pack(">2I", 10**8, 1), "cut short"),
    "variable.mat": (mat(2**31), LIMIT),
    "understated.mat": (mat(64), "damaged"),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_claims_are_refused_without_a_large_allocation(memory_to_refuse, name):
    assert memory_to_refuse(name, *CLAIMS[name]) < len(ZEROS) / 4


def test_one_stray_line_of_a_table_does_not_widen_the_others(memory_to_refuse):
    rows = "x;y;z\n" + "1;2;3\n" * 2000
    assert memory_to_refuse("wide.csv", rows + "4;" * 9000 + "\n" + rows, "line 2002: has 9001") < len(ZEROS)


def test_a_concave_polygon_has_a_limit(load):
    def star(count):
        corners = (1 + np.arange(count) % 2) * np.exp(2j * np.pi * np.arange(count) / count)
        return (
            "".join(f"v {z.real} {z.imag} 0\n" for z in corners)
            + f"f {' '.join(map(str, range(1, count + 1)))}"
        )

    assert load("a.obj", star(2000)).face_normals()[:, 2].min() > 0
    with pytest.raises(InputError, match="2,002 corners, more than the limit"):
        load("a.obj", star(2002))


def test_the_manual_states_the_limits_that_the_readers_keep():
    table = (ROOT / "docs" / "files.md").read_text().partition("## Limits")[2].partition("\n## ")[0]
    sizes = reading.MAX_FILE_BYTES, reading.MAX_UNPACKED_BYTES, reading.MAX_JSON_BYTES, MAX_LANDMARK_BYTES
    counts = volumes.MAX_SURFACE_VERTICES, volumes.MAX_LABELS, MAX_LANDMARKS, MAX_CONCAVE_CORNERS
    kept = {*map(reading.size_text, sizes), *map("{:,}".format, counts), f"{MAX_NON_FINITE_SHARE:.0%}"}
    assert set(re.findall(r"\| ([\d,]*\d(?: .iB|%)?)", table)) == kept
