"""The check of a declaration, where random states would come near a singularity."""

import pytest

import rpo

x = rpo.coordinates("x")
u = rpo.real_fields("u", x)


@pytest.mark.parametrize("mean, held", [(0, []), (1, [u]), (2, [u])])
def test_a_thin_film_is_checked_away_from_its_rupture(mean, held):
    def film():
        h = mean + u
        rate = -(h**3 * (h.diff(x, 2) + h**-6 - h**-3).diff(x)).diff(x) + (0 if held else 1 - h)
        symmetries = {"S": rpo.Translation(x), "mirror": rpo.Discrete({x: -x})}
        return rpo.Equation({u: rate}, {x: 16}, symmetries, zero_mean=held)

    assert [str(finding) for finding in rpo.check(film) if not finding.passed] == []
