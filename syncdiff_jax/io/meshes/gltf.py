"""glTF 2 and GLB: the default scene as a viewer shows it at rest, its primitives depth first."""

import base64
import itertools
import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked, strip_triangles, zero_based
from syncdiff_jax.io.reading import beside, check_unpacked, damage_as_error, decode, naming, read_bytes

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_DRACO = "KHR_draco_mesh_compression"
_COMPRESSIONS = {_DRACO, "EXT_meshopt_compression", "KHR_meshopt_compression"}
_POINTS, _LINES, _TRIANGLES, _STRIP, _FAN = 0, (1, 2, 3), 4, 5, 6
_AT_REST = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}

Json = dict[str, Any]


def read_gltf(path: Path, data: bytes) -> MeshArrays:
    with damage_as_error("a glTF 2 mesh"):
        return _Scene(_Document(path, data)).arrays()


class _Document:
    """The JSON tree, and the arrays that it describes."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self.buffers: dict[int, bytes] = {}
        self.embedded = b""
        if data.startswith(b"glTF"):
            version, length, json_length = struct.unpack_from("<3I", data, 4)
            if version != 2:
                raise InputError(f"is glTF version {version}, and only version 2 is supported")
            if length > len(data):
                raise InputError(f"is cut short: it has {len(data):,} of its {length:,} bytes")
            data, self.embedded = data[20 : 20 + json_length], data[28 + json_length :]
        self.tree = json.loads(decode(data), parse_float=_json_number)
        if compressions := _COMPRESSIONS.intersection(self.tree.get("extensionsRequired", ())):
            raise InputError(f"uses {min(compressions)}; export it again without compression")

    def count(self, index: int) -> int:
        return abs(self.tree["accessors"][index]["count"])

    def accessor(self, index: int, width: int) -> Float[np.ndarray, "count width"]:
        accessor = self.tree["accessors"][index]
        component = _COMPONENTS[accessor["componentType"]]
        check_unpacked(8 * width * self.count(index))
        if "bufferView" in accessor:
            values = self._view(accessor, component, accessor["count"], width).astype(float)
        else:
            values = np.zeros((accessor["count"], width))
        if sparse := accessor.get("sparse"):
            row_type = _COMPONENTS[sparse["indices"]["componentType"]]
            rows = self._view(sparse["indices"], row_type, sparse["count"], 1)[:, 0]
            values[rows] = self._view(sparse["values"], component, sparse["count"], width)
        return np.maximum(values / np.iinfo(component).max, -1) if accessor.get("normalized") else values

    def _view(self, reference: Json, component: str, count: int, width: int) -> np.ndarray:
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
                with naming(f"its buffer {uri[:80]!r}"):
                    self.buffers[index] = read_bytes(beside(self.path, unquote(uri)))
        return memoryview(self.buffers[index])


class _Scene:
    """Each vertex is morphed, and then moved by its joints or else by its instance and its node."""

    def __init__(self, document: _Document) -> None:
        self.document, self.tree = document, document.tree
        self.nodes: list[Json] = self.tree.get("nodes", [])
        children = {child for node in self.nodes for child in node.get("children", [])}
        self.roots = [index for index in range(len(self.nodes)) if index not in children]
        # Joints may lie outside the scene.
        self.world = {index: matrix for index, matrix, _ in self._walk(self.roots)}

    def arrays(self) -> MeshArrays:
        shown = self._shown()
        # Nodes and instances repeat a mesh, so the file's size is no bound.
        check_unpacked(sum(self._bytes(node) for node, _ in shown))
        parts = [self._placed(node, matrix) for node, matrix in shown if self._vertex_lists(node)]
        if not parts:
            raise InputError("has no vertices")
        vertices, faces, colours = zip(*parts, strict=True)
        firsts = np.cumsum([0, *map(len, vertices)])
        corners = np.concatenate([own + first for own, first in zip(faces, firsts, strict=False)])
        painted = np.concatenate(colours)
        filled = None if np.isnan(painted).all() else np.nan_to_num(painted, nan=1).clip(0, 1)
        return checked(np.concatenate(vertices), corners, colours=filled)

    def _walk(self, roots: list[int]) -> Iterator[tuple[int, Float[np.ndarray, "4 4"], bool]]:
        """Each node with its transform to the world, and whether it is visible."""
        pending, seen = [(index, np.eye(4), True) for index in reversed(roots)], set()
        while pending:
            index, parent, visible = pending.pop()
            if index in seen:
                raise InputError(f"is damaged: node {index} appears twice in its scene")
            seen.add(index)
            node = self.nodes[index]
            own = np.reshape(node["matrix"], (4, 4)).T if "matrix" in node else _transforms(node)[0]
            visible = visible and _extension(node, "KHR_node_visibility").get("visible", True)
            yield index, parent @ own, visible
            pending += [(child, parent @ own, visible) for child in reversed(node.get("children", []))]

    def _shown(self) -> list[tuple[Json, Float[np.ndarray, "4 4"]]]:
        scenes = self.tree.get("scenes")
        if not scenes and not any("mesh" in node for node in self.nodes):
            return [({"mesh": index}, np.eye(4)) for index in range(len(self.tree["meshes"]))]
        roots = scenes[self.tree.get("scene", 0)].get("nodes", []) if scenes else self.roots
        nodes = [(self.nodes[index], matrix) for index, matrix, visible in self._walk(roots) if visible]
        return [(node, matrix) for node, matrix in nodes if "mesh" in node]

    def _vertex_lists(self, node: Json) -> list[list[Json]]:
        """The primitives by the vertices that they share, as those of different materials often do."""
        lists: dict[str, list[Json]] = {}
        for primitive in self.tree["meshes"][node["mesh"]]["primitives"]:
            attributes = primitive["attributes"]
            if "POSITION" not in attributes or primitive.get("mode") in _LINES:
                continue
            plain_copy = "bufferView" in self.tree["accessors"][attributes["POSITION"]]
            if _extension(primitive, _DRACO) and not plain_copy:
                raise InputError(f"uses {_DRACO}; export it again without compression")
            placing = [attributes.get(name) for name in ("POSITION", "JOINTS_0", "WEIGHTS_0")]
            lists.setdefault(repr([placing, primitive.get("targets")]), []).append(primitive)
        return list(lists.values())

    def _bytes(self, node: Json) -> int:
        count, size = self.document.count, 0
        for primitives in self._vertex_lists(node):
            points = primitives[0]["attributes"]["POSITION"]
            size += 24 * count(points)
            for each in primitives:
                # In a strip or a fan, every index makes a triangle.
                size += count(each.get("indices", points)) * (24 if each.get("mode") in (_STRIP, _FAN) else 8)
        return size * max(map(count, _instancing(node).values()), default=1)

    def _placed(
        self, node: Json, matrix: Float[np.ndarray, "4 4"]
    ) -> tuple[Float[np.ndarray, "n 3"], Int[np.ndarray, "f 3"], Float[np.ndarray, "n 3"]]:
        """The vertices, triangles and colours (NaN for none) of all the node's instances."""
        vertices, faces, colours, total = [], [], [], 0
        for primitives in self._vertex_lists(node):
            attributes = primitives[0]["attributes"]
            points = self._morphed(node, primitives[0])
            triangles = np.concatenate([self._triangles(each, len(points)) for each in primitives])
            if "skin" in node and "JOINTS_0" in attributes:
                points, mirrored = self._skinned(points, self.tree["skins"][node["skin"]], attributes)
                # The joints alone place a skinned mesh, whatever its node's transform.
                triangles, matrix = triangles[:, ::-1] if mirrored else triangles, np.eye(4)
            vertices.append(points)
            faces.append(triangles + total)
            colours.append(self._colours(attributes, len(points)))
            total += len(points)
        instances = {
            name: self.document.accessor(_instancing(node)[name.upper()], len(rest))
            for name, rest in _AT_REST.items()
            if name.upper() in _instancing(node)
        }
        matrices = matrix @ _transforms(instances)
        moved = np.concatenate(vertices) @ matrices[:, :3, :3].transpose(0, 2, 1) + matrices[:, None, :3, 3]
        copies = np.concatenate(faces) + total * np.arange(len(matrices))[:, None, None]
        flipped = np.linalg.det(matrices) < 0
        copies[flipped] = copies[flipped, :, ::-1]
        painted = np.tile(np.concatenate(colours), (len(matrices), 1))
        return moved.reshape(-1, 3), copies.reshape(-1, 3), painted

    def _morphed(self, node: Json, primitive: Json) -> Float[np.ndarray, "n 3"]:
        points = self.document.accessor(primitive["attributes"]["POSITION"], 3)
        weights = node.get("weights") or self.tree["meshes"][node["mesh"]].get("weights", [])
        for weight, target in zip(weights, primitive.get("targets", []), strict=False):
            if weight and "POSITION" in target:
                points += weight * self.document.accessor(target["POSITION"], 3).reshape(points.shape)
        return points

    def _skinned(
        self, points: Float[np.ndarray, "n 3"], skin: Json, attributes: Json
    ) -> tuple[Float[np.ndarray, "n 3"], bool]:
        """Σ weight · joint's transform · inverse bind matrix · point, and whether that mirrors the mesh."""
        joints = np.array([self.world[index] for index in skin["joints"]])
        if "inverseBindMatrices" in skin:
            inverse = self.document.accessor(skin["inverseBindMatrices"], 16)[: len(joints)]
            joints = joints @ inverse.reshape(len(joints), 4, 4).transpose(0, 2, 1)
        moved, total, handedness = np.zeros_like(points), np.zeros((len(points), 1)), 0.0
        for number in itertools.takewhile(lambda n: f"JOINTS_{n}" in attributes, itertools.count()):
            indices = self.document.accessor(attributes[f"JOINTS_{number}"], 4).astype(np.int64)
            weights = self.document.accessor(attributes[f"WEIGHTS_{number}"], 4)
            for joint, weight in zip(np.where(weights > 0, indices, 0).T, weights.T, strict=True):
                own = np.einsum("nij,nj->ni", joints[joint, :3, :3], points) + joints[joint, :3, 3]
                moved += weight[:, None] * own
                total += weight[:, None]
                handedness += weight @ np.sign(np.linalg.det(joints))[joint]
        # Rounded weights miss 1, and viewers give a vertex without any to the first joint.
        unweighted = points @ joints[0, :3, :3].T + joints[0, :3, 3]
        return np.where(total > 0, moved / total, unweighted), handedness < 0

    def _colours(self, attributes: Json, count: int) -> Float[np.ndarray, "n 3"]:
        if "COLOR_0" not in attributes or self.document.count(attributes["COLOR_0"]) != count:
            return np.full((count, 3), np.nan, np.float32)
        accessor = self.tree["accessors"][attributes["COLOR_0"]]
        values = self.document.accessor(attributes["COLOR_0"], 4 if accessor["type"] == "VEC4" else 3)
        return values[:, :3] / (255 if values.max() > 2 else 1)

    def _triangles(self, primitive: Json, count: int) -> Int[np.ndarray, "f 3"]:
        mode = primitive.get("mode", _TRIANGLES)
        if mode == _POINTS:
            return np.empty((0, 3), np.int64)
        indexed = "indices" in primitive
        corners = self.document.accessor(primitive["indices"], 1)[:, 0] if indexed else np.arange(count)
        if mode == _STRIP:
            corners = strip_triangles(corners, np.array([len(corners)]))
        elif mode == _FAN:
            corners = np.stack(np.broadcast_arrays(corners[:1], corners[1:-1], corners[2:]), axis=1)
        return zero_based(corners.ravel(), np.broadcast_to(3, corners.size // 3), count).reshape(-1, 3)


def _json_number(text: str) -> float:
    """The specification lets an integer be written as 12.0."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _extension(owner: Json, name: str) -> Json:
    return owner.get("extensions", {}).get(name, {})


def _instancing(node: Json) -> dict[str, int]:
    return _extension(node, "EXT_mesh_gpu_instancing").get("attributes", {})


def _transforms(parts: Json) -> Float[np.ndarray, "copies 4 4"]:
    """Translation · rotation · scale, each given once or for every copy."""
    translation, rotation, scale = (np.atleast_2d(parts.get(name, rest)) for name, rest in _AT_REST.items())
    copies = max(len(translation), len(rotation), len(scale))
    check_unpacked(3 * 128 * copies)
    matrices = np.tile(np.eye(4), (copies, 1, 1))
    if "rotation" in parts:
        from scipy.spatial.transform import Rotation

        matrices[:, :3, :3] = Rotation.from_quat(rotation).as_matrix()
    matrices[:, :3, :3] *= scale[:, None]
    matrices[:, :3, 3] = translation
    return matrices
