"""A space as the plain data that a solution file holds. docs/formats.md lists the keys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rpo.domains.bases.fourier import Fourier
from rpo.domains.bases.sine_cosine import SineCosine
from rpo.domains.box import Box
from rpo.domains.space import Space


def describe_space(space: Space) -> dict[str, Any]:
    """The space as a dictionary that JSON can hold."""
    boundaries: dict[str, list] = {"walls": [], "dirichlet": []}
    for position, basis in enumerate(space.domain.bases):
        for key, entries in basis.description(position).items():
            boundaries.setdefault(key, []).extend(entries)
    return {
        "fields": space.fields,
        "real": space.real,
        "zero_mean": space.zero_mean,
        "coordinates": space.domain.coordinates,
        "lengths": space.domain.lengths,
        **boundaries,
        "scales": space.scales,
        "angles": space.angles,
        "forced": space.forced,
    }


def read_space(description: Mapping[str, Any]) -> Space:
    """The inverse of `describe_space`. Files of version 1 lack the optional keys."""
    walls, dirichlet = description.get("walls", ()), description.get("dirichlet", ())
    bases = tuple(
        SineCosine(name, length, tuple(field for field, wall in dirichlet if wall == axis))
        if axis in walls
        else Fourier(name, length)
        for axis, (name, length) in enumerate(
            zip(description["coordinates"], description["lengths"], strict=True)
        )
    )
    return Space(
        tuple(description["fields"]),
        tuple(description["real"]),
        tuple(description["zero_mean"]),
        Box(bases),
        tuple(description.get("scales", ())),
        tuple(description.get("angles", ())),
        description.get("forced", False),
    )
