"""How a mesh is chosen, and what it gives each rank. Neither needs a message."""

from types import SimpleNamespace

import numpy as np
import pytest

import rpo
from rpo.parallel.job import job
from rpo.parallel.layout import choose_layout, using_mesh
from rpo.parallel.petsc import require_indexable


def layout_of(ranks, shape, parts=1, rank=0):
    return choose_layout(SimpleNamespace(size=ranks, rank=rank), shape, parts)


@pytest.mark.parametrize(
    "ranks, shape, parts, mesh",
    [
        (1, (511, 1, 511), 1, (1, 1)),
        (8, (31, 1, 47), 1, (1, 1)),  # too small to split
        (8, (511, 1, 511), 1, (8, 1)),
        (8, (1, 1, 511, 511), 1, (1, 8)),  # a steady state
        (64, (47, 1, 111, 95), 1, (32, 2)),  # more ranks than times
        (16, (47, 1, 111, 95), 4, (8, 2)),
        (8, (1, 1, 200_001), 1, (1, 1)),  # one axis cannot be cut into slabs
        (8, (200_001, 3), 1, (1, 1)),  # an ODE has no modes to share
    ],
)
def test_times_are_split_first_and_then_space(ranks, shape, parts, mesh):
    assert layout_of(ranks, shape, parts).mesh == mesh


def test_a_requested_mesh_is_used_where_it_fits(monkeypatch):
    monkeypatch.setenv("RPO_MESH", "2x3")
    assert layout_of(6, (7, 1, 9, 9)).mesh == (2, 3)
    assert layout_of(6, (511, 1, 511)).mesh == (6, 1)
    assert layout_of(4, (47, 1, 111, 95)).mesh == (4, 1)


def test_the_flag_overrides_the_environment_and_must_suit_the_ranks(monkeypatch):
    monkeypatch.setenv("RPO_MESH", "2x3")
    with using_mesh("3x2", 12):  # as for two groups of a search
        assert layout_of(6, (7, 1, 9, 9)).mesh == (3, 2)
    assert layout_of(6, (7, 1, 9, 9)).mesh == (2, 3)
    with pytest.raises(rpo.InputError, match="needs 6 ranks"), using_mesh("3x2", 4):
        pass


def test_the_ranks_hold_each_mode_frequency_and_time_once(monkeypatch):
    monkeypatch.setenv("RPO_MESH", "3x2")
    layouts = [layout_of(6, (7, 1, 9, 9), rank=rank) for rank in range(6)]
    modes = np.concatenate([np.arange(41)[layout.modes(41)] for layout in layouts])
    assert sorted(modes) == list(range(41))
    for divide in (lambda layout: layout.frequencies(7), lambda layout: layout.times(7)):
        assert sorted(np.concatenate([divide(each).local for each in layouts[::2]])) == [*range(7)]
    for layout in layouts:  # conjugation moves no frequency to another rank
        numbers = layout.frequencies(7).numbers
        np.testing.assert_array_equal(numbers, -numbers[::-1])


@pytest.mark.parametrize(
    "name, text", [("RPO_LARGE", "1e6"), ("RPO_MESH", "4"), ("RPO_MESH", "0x1")]
)
def test_a_bad_setting_is_refused_on_one_rank_too(monkeypatch, name, text):
    monkeypatch.setenv(name, text)
    with pytest.raises(rpo.InputError, match=f"{name} must"), job():
        pass


def test_a_vector_must_fit_the_integers_of_petsc():
    require_indexable(2**31 - 1)
    with pytest.raises(rpo.InputError, match="64-bit-indices"):
        require_indexable(2**63)
