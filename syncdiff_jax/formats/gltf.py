"""glTF 2 and GLB: the default scene's primitives, depth first, each moved by its node's transform."""

import base64
import json
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.arrays import MeshArrays, checked, strip_triangles
from syncdiff_jax.formats.reading import decode, naming, read_bytes

# Nodes can repeat a mesh, so the file's size is no bound.
MAX_SCENE_ELEMENTS = 100_000_000

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_COMPRESSIONS = {"KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression"}
_POINTS, _TRIANGLES, _STRIP, _FAN = 0, 4, 5, 6


def read_gltf(path: Path, data: bytes) -> MeshArrays:
    try:
        with np.errstate(all="ignore"):
            return _Document(path.parent, data).mesh()
    except InputError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
        struct.error,
    ):
        # Any part of the JSON tree may be missing or of the wrong kind.
        raise InputError("is cut short, damaged or not a glTF 2 mesh") from None


class _Document:
    def __init__(self, folder: Path, data: bytes) -> None:
        self.folder = folder
        self.buffers: dict[int, bytes] = {}
        self.embedded = b""
        if data.startswith(b"glTF"):
            version, length, json_length = struct.unpack_from("<3I", data, 4)
            if version != 2:
                raise InputError(f"is glTF version {version}, and only version 2 is supported")
            if length > len(data):
                raise InputError(f"is cut short: it has {len(data):,} of its {length:,} bytes")
            data, self.embedded = data[20 : 20 + json_length], data[28 + json_length :]
        self.tree = json.loads(decode(data))
        if compressions := _COMPRESSIONS.intersection(self.tree.get("extensionsRequired", ())):
            raise InputError(f"uses {min(compressions)}; export it again without compression")

    def mesh(self) -> MeshArrays:
        placed = [(self.tree["meshes"][index]["primitives"], matrix) for index, matrix in self._instances()]
        used = [
            accessor
            for primitives, _ in placed
            for primitive in primitives
            for accessor in (primitive["attributes"].get("POSITION"), primitive.get("indices"))
            if accessor is not None
        ]
        if sum(abs(self.tree["accessors"][accessor]["count"]) for accessor in used) > MAX_SCENE_ELEMENTS:
            raise InputError(f"declares more than the limit of {MAX_SCENE_ELEMENTS:,} vertices and indices")
        vertices, faces, total = [np.empty((0, 3))], [np.empty((0, 3), np.int64)], 0
        for primitives, matrix in placed:
            # Primitives with different materials often share one vertex list.
            shared: dict[int, tuple[int, np.ndarray]] = {}
            for primitive in primitives:
                accessor = primitive["attributes"].get("POSITION")
                if accessor is None or primitive.get("mode", _TRIANGLES) not in (
                    _POINTS,
                    _TRIANGLES,
                    _STRIP,
                    _FAN,
                ):
                    continue
                if accessor not in shared:
                    vertices.append(self._accessor(accessor, 3) @ matrix[:3, :3].T + matrix[:3, 3])
                    shared[accessor] = total, vertices[-1]
                    total += len(vertices[-1])
                first, points = shared[accessor]
                triangles = (
                    checked(points, self._triangles(primitive, len(points))).corners.reshape(-1, 3) + first
                )
                faces.append(triangles[:, ::-1] if np.linalg.det(matrix) < 0 else triangles)
        return checked(np.concatenate(vertices), np.concatenate(faces))

    def _instances(self) -> Iterator[tuple[int, np.ndarray]]:
        if not self.tree.get("scenes"):
            yield from ((index, np.eye(4)) for index in range(len(self.tree["meshes"])))
            return
        roots = self.tree["scenes"][self.tree.get("scene", 0)].get("nodes", [])
        pending, seen = [(index, np.eye(4)) for index in reversed(roots)], set()
        while pending:
            index, parent = pending.pop()
            if index in seen:
                raise InputError(f"is damaged: node {index} appears twice in its scene")
            seen.add(index)
            node = self.tree["nodes"][index]
            matrix = parent @ _transform(node)
            if "mesh" in node:
                # The format places a skinned mesh by its joints alone. This is its bind pose.
                yield node["mesh"], np.eye(4) if "skin" in node else matrix
            pending += [(child, matrix) for child in reversed(node.get("children", []))]

    def _triangles(self, primitive: dict[str, Any], vertex_count: int) -> np.ndarray | None:
        mode = primitive.get("mode", _TRIANGLES)
        if mode == _POINTS:
            return None
        indexed = "indices" in primitive
        corners = self._accessor(primitive["indices"], 1)[:, 0] if indexed else np.arange(vertex_count)
        if mode == _STRIP:
            return strip_triangles(corners, np.array([len(corners)]))
        if mode == _FAN:
            return np.stack(np.broadcast_arrays(corners[:1], corners[1:-1], corners[2:]), axis=1)
        return corners.reshape(-1, 3)

    def _accessor(self, index: int, width: int) -> Float[np.ndarray, "count width"]:
        accessor = self.tree["accessors"][index]
        component = _COMPONENTS[accessor["componentType"]]
        values = self._view(accessor, component, accessor["count"], width).astype(float)
        if sparse := accessor.get("sparse"):
            row_type = _COMPONENTS[sparse["indices"]["componentType"]]
            rows = self._view(sparse["indices"], row_type, sparse["count"], 1)[:, 0]
            values[rows] = self._view(sparse["values"], component, sparse["count"], width)
        return np.maximum(values / np.iinfo(component).max, -1) if accessor.get("normalized") else values

    def _view(self, reference: dict[str, Any], component: str, count: int, width: int) -> np.ndarray:
        view = self.tree["bufferViews"][reference["bufferView"]]
        size = np.dtype(component).itemsize
        stride = view.get("byteStride") or size * width
        start = view.get("byteOffset", 0)
        content = self._buffer(view["buffer"])[start : start + view["byteLength"]]
        offset = reference.get("byteOffset", 0)
        if min(offset, count, stride - size * width) < 0:
            raise ValueError
        if offset + (count - 1) * stride + size * width > len(content):
            raise InputError(f"is cut short: a buffer does not hold the {count:,} values that it promises")
        return np.ndarray((count, width), component, content, offset, (stride, size))

    def _buffer(self, index: int) -> memoryview:
        if index not in self.buffers:
            uri = self.tree["buffers"][index].get("uri")
            if uri is None:
                self.buffers[index] = self.embedded
            elif uri.startswith("data:"):
                self.buffers[index] = base64.b64decode(uri.partition(",")[2])
            else:
                relative = unquote(uri).replace("\\", "/")
                with naming(f"its buffer {uri[:80]!r}"):
                    if re.match(r"/|[\w+.-]+:", relative) or ".." in relative.split("/"):
                        raise InputError("is not a file in the mesh's own folder")
                    self.buffers[index] = read_bytes(self.folder / relative)
        return memoryview(self.buffers[index])


def _transform(node: dict[str, Any]) -> Float[np.ndarray, "4 4"]:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    matrix = np.eye(4)
    if "rotation" in node:
        from scipy.spatial.transform import Rotation

        matrix[:3, :3] = Rotation.from_quat(node["rotation"]).as_matrix()
    matrix[:3, :3] *= node.get("scale", 1)
    matrix[:3, 3] = node.get("translation", 0)
    return matrix
