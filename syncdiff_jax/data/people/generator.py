"""From a seed to a scan of a person or an animal, or of a part of one."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.special import expit

from syncdiff_jax.data.people import scanning
from syncdiff_jax.data.people.animal import AnimalModel
from syncdiff_jax.data.people.body import BodyModel
from syncdiff_jax.data.people.scanning import Scan, size_of, smooth_noise
from syncdiff_jax.geometry.mesh import Mesh, unit
from syncdiff_jax.geometry.resample.simplify import simplify
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.geometry.topology import mean_normals

# The first is that of heads, and the second that of parts. So few vertices keep an eigenbasis cheap.
_RESOLUTIONS = (24_000, 7000, *range(4200, 2200, -250))
_SKIN_POINTS, _DENSE_POINTS, _LABELLED_POINTS = 3_000_000, 600_000, 60_000
_FEWEST_VERTICES, _MOST_VERTICES = 800, 4500
ANIMAL_KINDS = ("animal", "animal-part")


def template_name(kind: str) -> str:
    return "animal" if kind in ANIMAL_KINDS else "hand" if kind == "hand" else "body"


class Generator:
    """Origins lie on `body`, on `animal` or on `hand`, which is a left one. Each has about unit area."""

    def __init__(self) -> None:
        self._model = model = BodyModel()
        self._rest, self._points = model.rest, scanning.random_points(model.rest, _DENSE_POINTS)
        dense = self._points @ model.rest.vertices
        # Anny's own mesh has eyeballs and the inside of a mouth, which no scanner sees.
        skin = scanning.outer_surface(model.rest, scanning.random_points(model.rest, _SKIN_POINTS), 0.0035)
        tree, self._meshings = KDTree(dense), []
        for count in _RESOLUTIONS:
            skin = simplify(skin, count)[0]
            self._meshings.append((self._points[tree.query(skin.vertices)[1]], skin.faces))
        self._size = size_of(self._meshed(model.rest.vertices, 2).mesh)
        self.body = Mesh(self._meshings[2][0] @ model.rest.vertices / self._size, self._meshings[2][1])
        self._hand_size = size_of(self._left_hand(model.rest.vertices, 0.03).mesh)
        hand = self._left_hand(model.rest.vertices, 0.1)
        self.hand = Mesh(hand.origins / self._hand_size, hand.mesh.faces)
        self._animals = AnimalModel()
        animal = self._animals.meshings[0]
        self._animal_size = size_of(animal)
        self.animal = Mesh(animal.vertices / self._animal_size, animal.faces)

    def scan(self, kind: str, seed: list[int]) -> Scan:
        """Wholes, heads and hands have unit area. Half of the parts do, and the others keep their share."""
        rng = np.random.default_rng(seed)
        while True:
            scan, size = self._animal(kind, rng) if kind in ANIMAL_KINDS else self._person(kind, rng)
            if len(scan.origins) >= _FEWEST_VERTICES:
                break
        is_own_size = kind in ("cut", "holes", "view", "animal-part") and rng.random() < 0.6
        vertices = scan.mesh.vertices / (
            size * np.exp(rng.normal(0, 0.05)) if is_own_size else size_of(scan.mesh)
        )
        vertices += rng.normal(0, 0.0015 * rng.random() ** 2, vertices.shape)
        surface = clean_surface(Mesh(vertices, scan.mesh.faces), kind, _MOST_VERTICES)
        sizes = {"body": self._size, "hand": self._hand_size, "animal": self._animal_size}
        return Scan(surface.mesh, scan.origins[surface.to_file] / sizes[template_name(kind)])

    def _animal(self, kind: str, rng: np.random.Generator) -> tuple[Scan, float]:
        """The scan, and the size of the whole animal."""
        resolution = int(rng.integers(1, len(self._animals.meshings))) if kind == "animal" else 0
        scan = whole = self._animals.random_animal(resolution, rng)
        if kind == "animal-part":
            damage = scanning.cut if rng.random() < 0.8 else scanning.with_holes
            scan = damage(whole, rng, rng.uniform(0.35, 0.9))
        return scan, size_of(whole.mesh)

    def _person(self, kind: str, rng: np.random.Generator) -> tuple[Scan, float]:
        """The scan, and the size of the whole person."""
        model = self._model
        body = model.tangled_body(rng) if kind == "tangled" else model.random_body(rng, rng.random() < 0.25)
        if kind == "hand":
            hand = self._left_hand(body, rng.uniform(0.005, 0.09))
            return hand.capped() if rng.random() < 0.5 else hand, 1.0
        body = self._dressed(body, rng) if rng.random() < 0.3 else body
        share = rng.uniform(0.08, 0.9)
        if kind in ("merged", "tangled") or (kind in ("holes", "view") and rng.random() < 0.2):
            whole = self._merged(body, rng)
        elif kind == "whole":
            whole = self._meshed(body, int(rng.integers(2, len(_RESOLUTIONS))))
        else:
            whole = self._meshed(body, 0 if kind == "head" or (kind == "cut" and share < 0.16) else 1)
        if kind == "head":
            scan = whole.piece(whole.origins[:, 2] > rng.uniform(0.46, 0.56))
        elif kind == "cut":
            scan = scanning.cut(whole, rng, share)
        elif kind == "holes":
            scan = scanning.with_holes(whole, rng, rng.uniform(0.35, 0.9))
        elif kind == "view":
            scan = scanning.one_sided(whole, rng)
        else:
            scan = scanning.with_holes(whole, rng, rng.uniform(0.96, 1)) if rng.random() < 0.15 else whole
        return scan.capped() if kind in ("cut", "head") and rng.random() < 0.3 else scan, size_of(whole.mesh)

    def _meshed(self, body: Float[np.ndarray, "n 3"], resolution: int) -> Scan:
        blend, faces = self._meshings[resolution]
        return Scan(Mesh(blend @ body, faces), blend @ self._rest.vertices)

    def _merged(self, body: Float[np.ndarray, "n 3"], rng: np.random.Generator) -> Scan:
        """Where a joint has stretched the skin, the outside may leak in. Another body is then drawn."""
        posed = Mesh(body, self._rest.faces)
        step = rng.uniform(0.007, 0.0095) * size_of(posed)
        outside = scanning.outer_surface(posed, self._points, step, closing=rng.choice([0, 0, 0, 0, 1, 2]))
        if _volume(outside) < _volume(posed) / 2:
            return self._merged(self._model.tangled_body(rng), rng)
        mesh = simplify(outside, int(rng.integers(2400, 3600)))[0]
        nearest = KDTree(self._points[:_LABELLED_POINTS] @ body).query(mesh.vertices)[1]
        return Scan(mesh, self._points[nearest] @ self._rest.vertices)

    def _left_hand(self, body: Float[np.ndarray, "n 3"], forearm: float) -> Scan:
        return Scan(Mesh(body, self._rest.faces), self._rest.vertices).piece(self._past_wrist(-forearm))

    def _past_wrist(self, length: float) -> Bool[np.ndarray, " n"]:
        wrist, elbow = self._model.joint("wrist.L"), self._model.joint("lowerarm01.L")
        offsets = self._rest.vertices - wrist
        return (offsets @ unit(wrist - elbow) > length) & (np.linalg.norm(offsets, axis=1) < 0.22)

    def _dressed(self, body: Float[np.ndarray, "n 3"], rng: np.random.Generator) -> Float[np.ndarray, "n 3"]:
        """Swollen unevenly, from the neck to cuffs of any length, and on the scalp."""
        rest, mesh = self._rest.vertices, Mesh(body, self._rest.faces)
        x, y, z = rest.T
        cuffs = expit(60 * (rng.uniform(0.2, 0.42) - np.abs(x))) * expit(60 * (z + rng.uniform(0.15, 0.9)))
        folds = 1 + 0.4 * smooth_noise(rest, 0.12, rng) + 0.2 * smooth_noise(rest, 0.03, rng)
        clothes = cuffs * expit(60 * (0.5 - z)) * rng.uniform(0, 0.02)
        hair = expit(70 * (z + 0.9 * y - 0.61)) * (z > 0.5) * 0.035 * rng.random() ** 2
        return body + mean_normals(mesh) * (size_of(mesh) * folds.clip(0) * (clothes + hair))[:, None]


def _volume(mesh: Mesh) -> float:
    return float(np.linalg.det(mesh.vertices[mesh.faces]).sum() / 6)
