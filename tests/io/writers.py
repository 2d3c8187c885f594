"""An octahedron, and files in the formats that describe themselves."""

import base64
import json
import zlib
from pathlib import Path

import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage

BY_VTK = Path(__file__).parents[1] / "fixtures" / "vtk"
CORNERS = np.kron(np.eye(3), [[1], [-1]])
TRIANGLES = np.array([[0, 2, 4], [2, 1, 4], [1, 3, 4], [3, 0, 4], [2, 0, 5], [1, 2, 5], [3, 1, 5], [0, 3, 5]])
_COMPONENTS = {"int8": 5120, "uint8": 5121, "int16": 5122, "uint16": 5123, "uint32": 5125, "float32": 5126}
_TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}

# A FreeSurfer surface's footer.
VOLUME = {
    "head": [2, 0, 20],
    "valid": "1  # volume info valid",
    "filename": "orig.mgz",
    "volume": [256] * 3,
    "voxelsize": [1] * 3,
    "xras": [-1, 0, 0],
    "yras": [0, 0, -1],
    "zras": [0, 1, 0],
    "cras": [0.02, -18.5, 7],
}


def volume(mesh):
    """Positive if the faces are wound outward."""
    return np.linalg.det(mesh.vertices[mesh.faces]).sum() / 6


class Gltf:
    """One node with one primitive, which a test goes on to change."""

    def __init__(self, vertices=CORNERS, faces=TRIANGLES):
        self.buffer = b""
        self.tree = {"asset": {"version": "2.0"}, "accessors": [], "bufferViews": []}
        self.attributes = {"POSITION": self.add(vertices)}
        self.primitive = {"attributes": self.attributes, "indices": self.add(faces.reshape(-1, 1), "uint16")}
        self.mesh, self.node = {"primitives": [self.primitive]}, {"mesh": 0}
        self.tree |= {"scenes": [{"nodes": [0]}], "nodes": [self.node], "meshes": [self.mesh]}

    def view(self, values, kind, **fields):
        content = np.asarray(values, kind).tobytes()
        place = {"buffer": 0, "byteOffset": len(self.buffer), "byteLength": len(content)}
        self.tree["bufferViews"].append(place | fields)
        self.buffer += content + bytes(-len(content) % 4)
        return {"bufferView": len(self.tree["bufferViews"]) - 1, "componentType": _COMPONENTS[kind]}

    def add(self, rows, kind="float32", **fields):
        return self.accessor(**self.view(rows, kind), count=len(rows), type=_TYPES[len(rows[0])], **fields)

    def accessor(self, **fields):
        self.tree["accessors"].append({"componentType": 5126, "type": "VEC3"} | fields)
        return len(self.tree["accessors"]) - 1

    def encode(self):
        uri = "data:application/octet-stream;base64," + base64.b64encode(self.buffer).decode()
        return json.dumps(self.tree | {"buffers": [{"uri": uri, "byteLength": len(self.buffer)}]}).encode()


def gifti(vertices=CORNERS, faces=TRIANGLES, **options):
    arrays = [
        GiftiDataArray(faces.astype(np.int32), "triangle", **options),
        GiftiDataArray(vertices[:, 0].astype(np.float32), "shape", **options),
        GiftiDataArray(vertices.astype(np.float32), "pointset", **options),
    ]
    return GiftiImage(darrays=arrays).to_bytes()


def legacy_vtk(vertices, faces, *, binary, version):
    def section(heading, values, kind):
        content = values.astype(kind).tobytes() if binary else " ".join(map(str, values.flat)).encode()
        return heading.encode() + b"\n" + content + b"\n"

    data = (
        f"# vtk DataFile Version {version}\n\n{'BINARY' if binary else 'ASCII'}\nDATASET POLYDATA\n".encode()
    )
    data += section(f"POINTS {len(vertices)} double", vertices, ">f8")
    if version < 5:
        cells = np.insert(faces, 0, 3, axis=1)
        return data + section(f"POLYGONS {len(faces)} {cells.size}", cells, ">i4")
    offsets = 3 * np.arange(len(faces) + 1)
    data += section(f"POLYGONS {len(offsets)} {faces.size}\nOFFSETS vtktypeint64", offsets, ">i8")
    return data + section("CONNECTIVITY vtktypeint64", faces, ">i8")


def packed(content, claimed=None):
    """One zlib block, as VTK's XML files hold it."""
    block = zlib.compress(content)
    sizes = np.array([1, claimed or len(content), 0, len(block)], "<u4")
    return (base64.b64encode(sizes.tobytes()) + base64.b64encode(block)).decode()


def vtp(vertices, faces, *, binary=True, pieces=1):
    def array(name, values):
        content = packed(values.tobytes()) if binary else " ".join(map(str, values.flat))
        kind = f'type="{values.dtype.name.title()}" format="{"binary" if binary else "ascii"}"'
        return f'<DataArray Name="{name}" {kind}>{content}</DataArray>'

    cells = array("connectivity", faces) + array("offsets", 3 * np.arange(1, len(faces) + 1))
    piece = (
        f'<Piece NumberOfPoints="{len(vertices)}" NumberOfPolys="{len(faces)}">'
        f"<Points>{array('Points', vertices)}</Points><Polys>{cells}</Polys></Piece>"
    )
    root = '<VTKFile type="PolyData" compressor="vtkZLibDataCompressor">'
    return f"{root}<PolyData>{piece * pieces}</PolyData></VTKFile>".encode()
