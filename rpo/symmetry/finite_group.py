"""The products of the declared discrete symmetries, and their names.

A name is a word such as `a^3*b`, in which the rightmost factor acts first. It is resolved from the
declared symmetries alone, so a stored name never depends on how the group was listed.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import TypeAlias

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError, unknown
from rpo.domains.space import Space
from rpo.symmetry.discrete import DiscreteMap, FieldMatrix, compact
from rpo.symmetry.rotations import Rotations

log = logging.getLogger("rpo")

Word: TypeAlias = tuple[tuple[str, int], ...]

# The most products that are listed, and the highest order of one. Each costs a comparison for
# every solution that is found.
MAX_PRODUCTS = 1024
# Declared maps are exact, so two that agree to these decimals differ by round-off only.
DECIMALS = 7
# An infinite group has a product of infinite order, as a rule among its first few.
PRODUCTS_TESTED = 24


@dataclass(frozen=True, eq=False)
class _Product:
    word: Word
    map: DiscreteMap


class FiniteGroup:
    """The group that some discrete maps generate, modulo a continuous group.

    So products that differ by a continuous symmetry count as one. None names the identity.

    Args:
        space: Where the maps act.
        declared: The generating maps, by name.
        rotations: The continuous rotations among the fields.
        translated: Whether the continuous group shifts along each axis.
    """

    def __init__(
        self,
        space: Space,
        declared: Mapping[str, DiscreteMap],
        rotations: Rotations,
        translated: Array,
    ) -> None:
        self._declared, self._rotations, self._translated = declared, rotations, translated
        self._periods = np.array(space.domain.periods)
        self._identity = DiscreteMap.identity(space)
        rotates = rotations.generators.any()
        self._linked = compact(rotations.linked_fields.astype(float)) if rotates else None
        self._generic = np.random.default_rng(0).random(len(space.fields))
        self._maps = dict(declared)
        self._orders: dict[str, int] = {}

    def named(self, name: str) -> DiscreteMap:
        """The map that a declared name or a word stands for."""
        if name not in self._maps:
            factors = (self._declared[factor].power(power) for factor, power in self._parsed(name))
            self._maps[name] = reduce(DiscreteMap.after, factors)
        return self._maps[name]

    def order(self, name: str | None) -> int:
        """The least power of a discrete symmetry that is exactly the identity.

        Raises:
            InputError: If the name is unknown, or there is no such power.
        """
        if name is None:
            return 1
        if name not in self._orders:
            self._orders[name] = self._order_of(self.named(name))
        if not self._orders[name]:
            raise InputError(f"no power of symmetry {name!r} up to {MAX_PRODUCTS} is the identity")
        return self._orders[name]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """One name for each product other than the identity, the declared ones first."""
        listed = [name for name in self._listed_names if name]
        first = [name for name in self._declared if name in listed]
        return (*first, *(name for name in listed if name not in first))

    def product(self, *names: str | None) -> str | None:
        """The listed name of a product, whose last factor acts first."""
        factors = [self.named(name) for name in names if name is not None]
        return self._name_of(reduce(DiscreteMap.after, factors)) if factors else None

    def conjugate(self, name: str | None, by: str | None) -> str | None:
        """The listed name of by · name · by⁻¹."""
        if name is None or by is None:
            return self.product(name)
        outer = self.named(by)
        return self._name_of(outer.after(self.named(name)).after(outer.inverse()))

    @cached_property
    def classes(self) -> tuple[tuple[str, ...], ...]:
        """The `names` by conjugacy class.

        An orbit that closes after σ has an image that closes after any conjugate of σ. So a search
        with one element of each class looks for every kind of orbit.
        """
        classes: list[tuple[str, ...]] = []
        seen: set[str] = set()
        for name in self.names:
            if name not in seen:
                found = [name]
                for member in found:  # grows until the generators give nothing new
                    images = {self.conjugate(member, by) for by in self._declared}
                    found += [image for image in images if image and image not in found]
                seen.update(found)
                classes.append(tuple(each for each in self.names if each in found))
        return tuple(classes)

    def generators_of(self, names: Sequence[str]) -> tuple[str, ...]:
        """The first few of some `names` whose products give the rest."""
        chosen: list[str] = []
        reached: list[str | None] = [None]
        for name in names:
            if name not in reached:
                chosen.append(name)
                for member in reached:  # grows until it is a group
                    reached += {self.product(member, each) for each in chosen} - set(reached)
        return tuple(chosen)

    def _name_of(self, symmetry: DiscreteMap) -> str | None:
        """The listed name of a map; None for the identity, or if it is not listed."""
        place = self._place_of(symmetry, *self._products)
        return None if place is None else self._listed_names[place]

    @cached_property
    def _listed_names(self) -> list[str | None]:
        """The name of each of the `_products`: the first declared one that fits, or its word."""
        products, places = self._products
        names: list[str | None] = [_spelled(product.word) for product in products]
        for name, generator in reversed(list(self._declared.items())):
            place = self._place_of(generator, products, places)
            if place is not None:
                names[place] = name
        return [None, *names[1:]]

    @cached_property
    def _products(self) -> tuple[list[_Product], dict[Hashable, list[int]]]:
        """Each product once, the identity first, and the places in that list for each `_key`.

        Everything found so far is multiplied by the powers of one generator before the next has
        its turn. That gives the words a^i*b^j wherever those suffice.
        """
        products = [_Product((), self._identity)]
        places: dict[Hashable, list[int]] = {self._key(self._identity): [0]}
        multiplied = dict.fromkeys(self._declared, 0)
        while any(count < len(products) for count in multiplied.values()):
            for name, generator in self._declared.items():
                while multiplied[name] < len(products):
                    left = products[multiplied[name]]
                    multiplied[name] += 1
                    symmetry = left.map.after(generator)
                    if self._place_of(symmetry, products, places) is None:
                        places.setdefault(self._key(symmetry), []).append(len(products))
                        products.append(_Product(_extended(left.word, name), symmetry))
                    if len(products) > MAX_PRODUCTS:
                        self._explain_overflow(products)
                        return products, places
        return products, places

    def _place_of(
        self, symmetry: DiscreteMap, products: list[_Product], places: dict[Hashable, list[int]]
    ) -> int | None:
        """Which of the products differs from a map by a continuous symmetry only, if any does."""
        for place in places.get(self._key(symmetry), ()):
            other = products[place].map
            if _vanishes(symmetry.mixing - other.mixing):
                return place
            if self._rotations.contains(symmetry.after(other.inverse()).matrix):
                return place
        return None

    def _explain_overflow(self, products: list[_Product]) -> None:
        for product in products[1:PRODUCTS_TESTED]:
            if not self._order_of(product.map):
                raise InputError(
                    "the discrete symmetries generate no finite group: no power of "
                    f"{_spelled(product.word)} up to {MAX_PRODUCTS} is the identity; declare the "
                    "continuous symmetry that it belongs to"
                )
        _warn_of_size(tuple(self._declared))

    def _order_of(self, symmetry: DiscreteMap) -> int:
        """The least power that is the identity, or 0 if none up to MAX_PRODUCTS is."""
        power = symmetry
        for order in range(1, MAX_PRODUCTS + 1):
            turns = power.offset / self._periods
            gaps = (power.mixing - self._identity.mixing, power.rotation - self._identity.rotation)
            if not power.conjugates and all(map(_vanishes, (*gaps, turns - turns.round()))):
                return order
            power = power.after(symmetry)
        return 0

    def _key(self, symmetry: DiscreteMap) -> Hashable:
        """The parts of a map that no continuous symmetry changes, by which to look it up."""
        turns = symmetry.rotation.T @ symmetry.offset / self._periods
        turns = (turns * ~self._translated).round(DECIMALS) % 1
        on_fields = symmetry.mixing
        if self._linked is not None:
            on_fields = self._linked @ abs(on_fields) ** 2
        # The image of a generic vector tells matrices apart, and `_place_of` confirms each match.
        parts = (symmetry.rotation, turns, on_fields @ self._generic)
        return symmetry.conjugates, *((part.round(DECIMALS) + 0.0).tobytes() for part in parts)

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


@cache
def _warn_of_size(names: tuple[str, ...]) -> None:
    """Warn once for each set of generators."""
    log.warning(
        "%s have more than %d products; only that many are used, so a catalogue may hold "
        "several images of one solution",
        " and ".join(names),
        MAX_PRODUCTS,
    )


def _vanishes(values: FieldMatrix) -> bool:
    return not values.size or bool(abs(values).max() < 10.0**-DECIMALS)


def _extended(word: Word, name: str) -> Word:
    if word and word[-1][0] == name:
        return (*word[:-1], (name, word[-1][1] + 1))
    return (*word, (name, 1))


def _spelled(word: Word) -> str:
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in word)
