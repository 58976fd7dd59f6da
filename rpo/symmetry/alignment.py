"""Find the group element that brings one state nearest to another."""

from functools import lru_cache
from itertools import product

import numpy as np

from rpo.core.arrays import TAU, Array, Shape, flatten
from rpo.symmetry.group import Element, Group

# Random rotations that cover a group that does not commute well enough to start Newton's method.
ROTATION_SAMPLES = 512
NEWTON_STEPS = 8
# Steps, as shares of a full turn: the longest that is trusted, and the one after which quadratic
# convergence leaves only round-off.
LONGEST_STEP, LAST_STEP = 0.05, 1e-7
# A direction with this share of the largest curvature is flat.
FLAT = 1e-9


def best_overlaps(group: Group, targets: Array, states: Array) -> tuple[Array, Array]:
    """For each pair, the largest ⟨target, exp(ξ) state⟩ over a grid of drifts, and that ξ.

    The two batches have one leading axis each, of equal length. Offsets are removed first.
    """
    if group.linear is not group:
        overlaps, drifts = best_overlaps(
            group.linear, *map(group.modulo_offsets, (targets, states))
        )
        return overlaps, drifts + group.offset_levels(targets) - group.offset_levels(states)
    drifts, waves, matrices = _samples(group, group.space.shape_of(states))
    pairs, fields = states.shape[:2]
    targets, states = targets.reshape(pairs, fields, 1, -1), states.reshape(pairs, 1, fields, -1)
    shifted = ((targets.conj() * states).reshape(pairs * fields**2, -1) @ waves).reshape(
        pairs, fields**2, -1
    )
    overlaps = flatten(shifted.swapaxes(1, 2).reshape(-1, fields**2)) @ flatten(matrices.conj()).T
    overlaps = overlaps.reshape(pairs, -1)
    best = overlaps.argmax(axis=1)
    return overlaps[np.arange(pairs), best], drifts[best]


def align(
    group: Group, target: Array, state: Array, discrete: str | None = None
) -> tuple[Element, float]:
    """The element g = exp(ξ) σ that minimises ‖target - g · state‖ / ‖target‖, and that minimum."""
    drifts = best_overlaps(group, target[None], group.reflect(discrete, state)[None])[1]
    return polish(group, target, state, Element(drifts[0], discrete))


def polish(group: Group, target: Array, state: Array, start: Element) -> tuple[Element, float]:
    """As `align`, for the local minimum near `start`, by Newton's method on the overlap."""
    drift, state = start.drift, group.reflect(start.discrete, state)
    if group.linear is not group:
        fitted, distance = polish(
            group.linear, group.modulo_offsets(target), group.modulo_offsets(state), Element(drift)
        )
        offsets = group.added.any(axis=1)
        drift = np.where(
            offsets, group.offset_levels(target) - group.offset_levels(state), fitted.drift
        )
        return Element(drift, start.discrete), distance
    pull = flatten(group.tangents(target))
    moved = group.flow(drift, 1.0, state)
    for _ in range(NEWTON_STEPS if len(group) else 0):
        push = flatten(group.tangents(moved))
        curvature = (pull @ push.T + push @ pull.T) / 2
        # Flat directions belong to the stabiliser, and the drift stays put along them.
        step = np.linalg.pinv(curvature, FLAT, hermitian=True) @ (push @ flatten(target[None])[0])
        reach = np.abs(step / group.periods).max()
        drift = group.compose(step * LONGEST_STEP / max(reach, LONGEST_STEP), drift)
        moved = group.flow(drift, 1.0, state)
        if reach < LAST_STEP:
            break
    return Element(drift, start.discrete), group.distance(target, moved)


@lru_cache(maxsize=32)
def _samples(group: Group, shape: Shape) -> tuple[Array, Array, Array]:
    """A grid of drifts, as each one's coordinates, the shifts' phases and the rotations."""
    space = group.space
    points = 64 if space.dimension == 1 else 16
    lines = [np.arange(points) / points * period for period in group.periods[group.translates]]
    offsets = np.array(list(product(*lines)))
    angles = _rotations(group)
    drifts = np.zeros((len(offsets), len(angles), len(group)))
    drifts[:, :, group.translates] = offsets[:, None]
    drifts[:, :, group.rotates] = angles
    wavenumbers = space.wavenumbers(shape).reshape(space.dimension, int(np.prod(shape)))
    waves = np.exp(1j * (offsets @ group.shifts[group.translates] @ wavenumbers)).T
    rates, vectors = np.linalg.eigh(-1j * np.einsum("sj,jab->sab", drifts[0], group.matrices))
    matrices = np.einsum("sac,sc,sbc->sab", vectors, np.exp(1j * rates), vectors.conj())
    return drifts.reshape(len(offsets) * len(angles), len(group)), waves, matrices


def _rotations(group: Group) -> Array:
    """Angles that cover the rotations: a lattice if they commute, a random cloud if not."""
    count = int(group.rotates.sum())
    if not group.central.all():
        return np.random.default_rng(0).uniform(-np.pi, np.pi, (ROTATION_SAMPLES, count))
    points = 64 if count == 1 and not group.translates.any() else 24 if count < 3 else 8
    return np.array(list(product(TAU * np.arange(points) / points, repeat=count)))
