"""Tilt the flat facets of a cut surface until they obey the rules. Nothing here is collective.

A facet whose corners lie on the two sides of a roof is flatter than either, and one on a curved
wall leans by some degrees. So the level set alone cannot keep a rule on the facets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbtofe.common.arrays import Floats
from rbtofe.geometry.simplices import Simplices, area_vectors, unit
from rbtofe.part.level_set import LevelSet


@dataclass(frozen=True)
class TiltingSettings:
    """The iteration that moves the nodes.

    Attributes:
        rounds: How often the cells are checked, and the nodes put back on the geometry's faces.
        steps: The steps in a round. Each passes a tilt on by one ring of facets.
        slack: In degrees: how far beyond its bound a facet may lean and be left alone.
        draft: In degrees: the bound on a drawn wall. It exceeds the slack, so that none leans over.
    """

    rounds: int = 6
    steps: int = 8
    slack: float = 0.25
    draft: float = 0.5


SETTINGS = TiltingSettings()


class Bound(NamedTuple):
    """n · d ≤ sin(angle) for the normal n of each cut facet.

    Attributes:
        directions: d, of shape (cut facets, dim). It is zero for a facet without this bound.
        angle: In radians.
    """

    directions: Floats
    angle: float


def facet_bounds(mesh: Simplices, level_set: LevelSet) -> list[Bound]:
    """What the level set's rules ask of the cut facets.

    Between two dies, a facet belongs to the one that the level set faces at most of its corners.
    """
    rules, cut = level_set.rules, mesh.facets[mesh.faces == 0]
    if rules is None:
        return []
    axes, ones = np.eye(mesh.dim), np.ones(len(cut))
    bounds = []
    if rules.extrusion is not None:
        bounds += [Bound(np.outer(side * ones, axes[rules.extrusion]), 0) for side in (1, -1)]
    if rules.dies:
        away = -rules.dies[0] * ones
        if len(rules.dies) == 2:
            nodes, corners = np.unique(cut, return_inverse=True)
            rising = np.sign(level_set.gradients(mesh.points[nodes])[:, rules.axis])
            away = np.sign(rising[corners].sum(axis=1))
        bounds.append(Bound(np.outer(away, axes[rules.axis]), -np.radians(SETTINGS.draft)))
    if rules.angle is not None:
        bounds.append(
            Bound(np.outer(-rules.side * ones, axes[rules.axis]), np.radians(rules.angle))
        )
    return bounds


def tilted_points(mesh: Simplices, bounds: list[Bound]) -> Floats:
    """The mesh's points after some steps.

    In a step, each facet beyond a bound turns about its centre to the nearest normal within it. A
    node takes the mean of the moves that its facets ask for, weighted by their areas.
    """
    facets, points = mesh.facets[mesh.faces == 0], mesh.points.copy()
    changed = np.arange(len(facets))
    for _ in range(SETTINGS.steps):
        cut = facets[changed]
        areas = area_vectors(points, cut)
        sizes, normals = np.linalg.norm(areas, axis=1), unit(areas)
        sums, weights = np.zeros(points.shape), np.zeros(len(points))
        for all_directions, angle in bounds:
            directions = all_directions[changed]
            sines = np.sum(normals * directions, axis=1)
            over = sines > np.sin(angle + np.radians(SETTINGS.slack))
            across = unit(normals[over] - sines[over, None] * directions[over])
            allowed = np.sin(angle) * directions[over] + np.cos(angle) * across
            arms = points[cut[over]] - points[cut[over]].mean(axis=1, keepdims=True)
            moves = -np.einsum("fcd,fd,fe->fce", arms, allowed, allowed)
            np.add.at(sums, cut[over], sizes[over, None, None] * moves)
            np.add.at(weights, cut[over], sizes[over, None])
        if not weights.any():
            break
        moved = weights > 0
        points[moved] += sums[moved] / weights[moved, None]
        changed = np.flatnonzero(moved[facets].any(axis=1))
    return points
