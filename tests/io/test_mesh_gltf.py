"""A glTF scene is what a viewer shows at rest."""

import numpy as np
import pytest

from syncdiff_jax.errors import InputError
from tests.io.writers import CORNERS, TRIANGLES, Gltf, volume

QUARTER_TURN = [0, 0, 0.5**0.5, 0.5**0.5]
TURNED = CORNERS[:, [1, 0, 2]] * [-1, 1, 1]


@pytest.fixture
def scene():
    return Gltf()


@pytest.fixture
def assert_shows(load, scene):
    def check(*copies):
        mesh = load("scene.gltf", scene)
        np.testing.assert_allclose(mesh.vertices, np.concatenate(copies), atol=1e-6)
        return mesh

    return check


def skin(scene, joints, weights, inverse=None):
    """Gives vertex 2 these weights of two joints, and the others the first joint."""
    scene.node["skin"] = 0
    scene.tree["nodes"] += joints
    scene.tree["skins"] = [{"joints": [1, 2]}]
    if inverse is not None:
        columns = np.transpose(inverse, (0, 2, 1)).reshape(2, 16)
        scene.tree["skins"][0]["inverseBindMatrices"] = scene.add(columns)
    table = np.tile([255, 0, 0, 0], (6, 1))
    table[2, :2] = weights
    scene.attributes["JOINTS_0"] = scene.add([[0, 1, 0, 0]] * 6, "uint8")
    scene.attributes["WEIGHTS_0"] = scene.add(table, "uint8", normalized=True)


def test_the_nodes_morph_weights_replace_the_meshs(scene, assert_shows):
    scene.primitive["targets"] = [{"POSITION": scene.add(CORNERS * axis)} for axis in np.eye(3)[:2]]
    assert_shows(CORNERS)
    scene.mesh["weights"] = [0.5, 2]
    assert_shows(CORNERS * [1.5, 3, 1])
    scene.node["weights"] = [1, 0]
    assert_shows(CORNERS * [2, 1, 1])


def test_inverse_bind_matrices_undo_the_joints(scene, assert_shows):
    joint = np.array([[8, 0, 0, 1], [0, 4, 0, 2], [0, 0, 2, 3], [0, 0, 0, 1.0]])
    skin(scene, [{"matrix": joint.T.ravel().tolist()}] * 2, [255, 0], [np.linalg.inv(joint)] * 2)
    assert_shows(CORNERS)


def test_a_posed_skin_is_morphed_first_and_ignores_its_own_node(scene, assert_shows):
    skin(scene, [{"rotation": QUARTER_TURN, "children": [2]}, {"translation": [0, 5, 0]}], [204, 51])
    scene.node |= {"translation": [9, 9, 9], "weights": [1]}
    scene.primitive["targets"] = [{"POSITION": scene.add(CORNERS)}]
    expected = 2 * TURNED
    expected[2] = [-3, 0, 0]
    assert_shows(expected)


def test_a_mirrored_skin_stays_outward(scene, assert_shows):
    skin(scene, [{"scale": [-1, 1, 1]}, {}], [255, 0])
    assert volume(assert_shows(CORNERS * [-1, 1, 1])) == pytest.approx(4 / 3)


def test_instances_move_before_their_node(scene, assert_shows):
    attributes = {
        "TRANSLATION": scene.add([[0, 0, 0], [5, 0, 0]]),
        "ROTATION": scene.add([QUARTER_TURN, [0, 0, 0, 1]]),
        "SCALE": scene.add([[1, 1, 1], [1, 1, -1]]),
    }
    scene.node |= {"scale": [2, 2, 2], "extensions": {"EXT_mesh_gpu_instancing": {"attributes": attributes}}}
    mesh = assert_shows(2 * TURNED, 2 * (CORNERS * [1, 1, -1] + [5, 0, 0]))
    assert volume(mesh) == pytest.approx(2 * 8 * 4 / 3)


def test_sparse_values_replace_zeros_or_a_buffers(scene, assert_shows):
    sparse = {"count": 1, "indices": scene.view([4], "uint8"), "values": scene.view([7, 8, 9], "float32")}
    chosen = np.arange(6)[:, None] == 4
    scene.tree["accessors"][0]["sparse"] = sparse
    assert_shows(np.where(chosen, [7, 8, 9], CORNERS))
    del scene.tree["accessors"][0]["bufferView"]
    assert_shows(np.where(chosen, [7, 8, 9], 0))


def test_quantised_and_interleaved_positions(scene, assert_shows):
    view = scene.view(np.c_[CORNERS * 32767, np.arange(6)], "int16", byteStride=8)
    scene.attributes["POSITION"] = scene.accessor(**view, count=6, normalized=True)
    assert_shows(CORNERS)


def test_only_the_default_scenes_visible_surfaces_count(scene, assert_shows):
    hidden = {"children": [0], "extensions": {"KHR_node_visibility": {"visible": False}}}
    scene.tree["nodes"] += [hidden, {"mesh": 0, "scale": [3, 3, 3]}, {"mesh": 0}]
    scene.tree |= {"scene": 1, "scenes": [{"nodes": [3]}, {"nodes": [1, 2]}]}
    scene.mesh["primitives"].append({"attributes": {"POSITION": scene.add(CORNERS + 1)}, "mode": 1})
    assert assert_shows(3 * CORNERS).faces.tolist() == TRIANGLES.tolist()


@pytest.mark.parametrize(
    ("mode", "faces"), [(0, []), (5, [[4, 0, 2], [2, 0, 1]]), (6, [[4, 0, 2], [4, 2, 1]])]
)
def test_points_strips_and_fans(scene, assert_shows, mode, faces):
    scene.primitive |= {"mode": mode, "indices": scene.add([[4], [0], [2], [1]], "uint8")}
    assert assert_shows(CORNERS).faces.tolist() == faces


def test_integers_may_have_a_decimal_point(scene, assert_shows):
    scene.tree["accessors"][0] |= {"count": 6.0, "bufferView": 0.0}
    assert_shows(CORNERS)


def test_colours(scene, load_file):
    colours = np.arange(24).reshape(6, 4)
    scene.attributes["COLOR_0"] = scene.add(colours * 257, "uint16", normalized=True)
    assert load_file("scene.gltf", scene).colours.tolist() == colours[:, :3].tolist()


def test_compressed_positions_are_not_taken_for_zeros(scene, load):
    scene.attributes["POSITION"] = scene.accessor(count=6)
    scene.primitive["extensions"] = {"KHR_draco_mesh_compression": {"bufferView": 0}}
    with pytest.raises(InputError, match="without compression"):
        load("scene.gltf", scene)
