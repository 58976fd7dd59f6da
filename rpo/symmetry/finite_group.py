"""The products of the declared discrete symmetries, and their names.

A name is a word such as `a^3*b`, in which the rightmost factor acts first. It is resolved from the
declared symmetries alone, so a stored name never depends on how the group was listed.
"""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError, unknown
from rpo.domains.space import Space
from rpo.symmetry.discrete import DiscreteMap

log = logging.getLogger("rpo")

Word: TypeAlias = tuple[tuple[str, int], ...]

# The most products that are listed, and the highest order of one. Each costs a comparison for
# every solution that is found.
MAX_PRODUCTS = 1024
# Declared maps are exact, so two that agree to these decimals differ by round-off only.
DECIMALS = 7
# A rotation is sought by Newton's method from the nearest few of many random ones.
RANDOM_ROTATIONS, ROTATIONS_TRIED, NEWTON_STEPS = 256, 4, 12
# An infinite group has a product of infinite order, as a rule among its first few.
PRODUCTS_TESTED = 24


class FiniteGroup:
    """The group that some discrete maps generate, modulo a continuous group.

    Args:
        space: Where the maps act.
        declared: The generating maps, by name.
        rotations: The generators (count, field, field) of the rotations among the fields.
        translated: Whether the continuous group shifts along each axis.
    """

    def __init__(
        self, space: Space, declared: Mapping[str, DiscreteMap], rotations: Array, translated: Array
    ) -> None:
        self._space, self._declared = space, declared
        self._rotations, self._translated = rotations, translated
        self._identity = DiscreteMap.identity(space)
        self._maps = dict(declared)
        self._orders: dict[str, int] = {}

    def named(self, name: str) -> DiscreteMap:
        """The map that a declared name or a word stands for."""
        if name not in self._maps:
            factors = (self._declared[factor].power(power) for factor, power in self._parsed(name))
            self._maps[name] = reduce(DiscreteMap.after, factors)
        return self._maps[name]

    def order(self, name: str) -> int:
        """The least power of a product that is the identity, or 0 if none up to MAX_PRODUCTS is."""
        if name not in self._orders:
            self._orders[name] = self._order_of(self.named(name))
        return self._orders[name]

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each product other than the identity, the declared ones first."""
        return self._listing[0]

    def name_of(self, product: DiscreteMap) -> str | None:
        """The listed name of a product; None for the identity, or if it is not listed."""
        for name, other in self._listing[1].get(self._key(product), ()):
            if self._is_rotation(product.matrix @ other.matrix.conj().T):
                return name
        return None

    @cached_property
    def _listing(
        self,
    ) -> tuple[tuple[str, ...], dict[Hashable, list[tuple[str | None, DiscreteMap]]]]:
        """The names, and each name with its map under the key of that map."""
        found = self._generated()
        if len(found) > MAX_PRODUCTS:
            self._explain_overflow(found)
        plain = {}
        for name, generator in reversed(list(self._declared.items())):
            key = self._key(generator)
            for index, (_, product, other_key) in enumerate(found):
                if key == other_key and self._is_rotation(
                    generator.matrix @ product.matrix.conj().T
                ):
                    plain[index] = name
        names: list[str | None] = [None]
        names += [plain.get(index) or _spelled(found[index][0]) for index in range(1, len(found))]
        table = defaultdict(list)
        for listed, (_, product, key) in zip(names, found):
            table[key].append((listed, product))
        first = [name for name in self._declared if name in names]
        return (*first, *(name for name in names if name and name not in first)), dict(table)

    def _generated(self) -> list[tuple[Word, DiscreteMap, Hashable]]:
        """Each product once, or just over MAX_PRODUCTS of them, the identity first.

        All that is known is multiplied by the powers of one generator before the next has its
        turn, which gives the words a^i*b^j wherever those suffice.
        """
        found: list[tuple[Word, DiscreteMap, Hashable]] = []
        found.append(((), self._identity, self._key(self._identity)))
        matrices = defaultdict(list, {found[0][2]: [self._identity.matrix]})
        done = dict.fromkeys(self._declared, 0)
        while any(count < len(found) for count in done.values()):
            for name, generator in self._declared.items():
                while done[name] < len(found):
                    word, product, _ = found[done[name]]
                    done[name] += 1
                    product = product.after(generator)
                    key, inverse = self._key(product), product.matrix.conj().T
                    if not any(self._is_rotation(other @ inverse) for other in matrices[key]):
                        matrices[key].append(product.matrix)
                        found.append((_extended(word, name), product, key))
                    if len(found) > MAX_PRODUCTS:
                        return found
        return found

    def _explain_overflow(self, found: list[tuple[Word, DiscreteMap, Hashable]]) -> None:
        for word, product, _ in found[1:PRODUCTS_TESTED]:
            if not self._order_of(product):
                raise InputError(
                    "the discrete symmetries generate no finite group: no power of "
                    f"{_spelled(word)} up to {MAX_PRODUCTS} is the identity; declare the "
                    "continuous symmetry that it belongs to"
                )
        _warn_of_size(tuple(self._declared))

    def _order_of(self, product: DiscreteMap) -> int:
        power, lengths = product, np.array(self._space.periods)
        for order in range(1, MAX_PRODUCTS + 1):
            turns = power.offset / lengths
            gaps = (power.matrix - self._identity.matrix, power.rotation - self._identity.rotation)
            if not power.conjugates and all(map(_vanishes, (*gaps, turns - turns.round()))):
                return order
            power = power.after(product)
        return 0

    def _key(self, product: DiscreteMap) -> Hashable:
        """What the continuous group leaves unchanged of a map; without rotations, all of it."""
        turns = product.rotation.T @ product.offset / np.array(self._space.periods)
        turns = (turns * ~self._translated).round(DECIMALS) % 1
        fields = (
            self._mixed @ np.abs(product.matrix) ** 2 if len(self._rotations) else product.matrix
        )
        parts = (product.rotation, turns, fields)
        return product.conjugates, *((part.round(DECIMALS) + 0.0).tobytes() for part in parts)

    @cached_property
    def _mixed(self) -> Array:
        """Whether any sequence of rotations mixes each two fields, as 0 or 1."""
        linked = np.abs(self._rotations).sum(axis=0) + np.eye(len(self._space.fields)) > 0
        return np.linalg.matrix_power(linked, len(linked)).astype(float)

    def _is_rotation(self, matrix: Array) -> bool:
        """Whether a unitary matrix belongs to the continuous group."""
        if _vanishes(matrix - self._identity.matrix):
            return True
        if not len(self._rotations):
            return False
        overlaps = np.tensordot(self._random_rotations, matrix.conj(), 2).real
        generators = self._rotations.reshape(len(self._rotations), -1)
        gram = (generators.conj() @ generators.T).real
        for start in np.argsort(-overlaps)[:ROTATIONS_TRIED]:
            rest = matrix @ self._random_rotations[start].conj().T
            for _ in range(NEWTON_STEPS):
                step = np.linalg.solve(gram, (generators.conj() @ rest.ravel()).real)
                if _vanishes(100 * step):
                    break
                rest = rest @ self._exponential(-step)
            if _vanishes(rest - self._identity.matrix):
                return True
        return False

    @cached_property
    def _random_rotations(self) -> Array:
        size = (RANDOM_ROTATIONS, len(self._rotations))
        angles = np.random.default_rng(0).uniform(-np.pi, np.pi, size)
        return np.array([self._exponential(row) for row in angles])

    def _exponential(self, angles: Array) -> Array:
        charges, vectors = np.linalg.eigh(-1j * np.tensordot(angles, self._rotations, 1))
        return vectors * np.exp(1j * charges) @ vectors.conj().T

    def _parsed(self, name: str) -> Word:
        longest_first = sorted(self._declared, key=len, reverse=True)
        known = "|".join(map(re.escape, longest_first)) or "(?!)"
        factor = re.compile(rf"\s*({known})\s*(?:\^\s*(-?\d{{1,6}})\s*)?(\*|$)")
        word, position = [], 0
        while match := factor.match(name, position):
            word.append((match[1], int(match[2] or 1)))
            if not match[3]:
                return tuple(word)
            position = match.end()
        stray = re.split(r"[*^]", name[position:])[0].strip()
        if stray in self._declared or (not stray and self._declared):
            example = f"{longest_first[0]}^2*{longest_first[-1]}"
            raise InputError(f"{name!r} is no product of discrete symmetries, such as {example!r}")
        raise unknown("discrete symmetry", stray, self._declared)


_warned: set[tuple[str, ...]] = set()


def _warn_of_size(names: tuple[str, ...]) -> None:
    if names not in _warned:
        _warned.add(names)
        log.warning(
            "%s have more than %d products; only that many are used, so a catalogue may hold "
            "several images of one solution",
            " and ".join(names),
            MAX_PRODUCTS,
        )


def _vanishes(values: Array) -> bool:
    return bool(np.abs(values).max(initial=0) < 10.0**-DECIMALS)


def _extended(word: Word, name: str) -> Word:
    if word and word[-1][0] == name:
        return (*word[:-1], (name, word[-1][1] + 1))
    return (*word, (name, 1))


def _spelled(word: Word) -> str:
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in word)
