"""A space as the plain data that a solution file holds. docs/formats.md lists the keys."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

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
    return Space(
        tuple(description["fields"]),
        tuple(description["real"]),
        tuple(description["zero_mean"]),
        tuple(description["coordinates"]),
        tuple(description["lengths"]),
        tuple(description.get("walls", ())),
        tuple(map(tuple, description.get("dirichlet", ()))),
        tuple(description.get("scales", ())),
        tuple(description.get("angles", ())),
        description.get("forced", False),
    )
