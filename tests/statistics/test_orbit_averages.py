import shutil

import numpy as np
import pytest

import rpo
from rpo.statistics import weights


def test_the_cycle_expansion_is_exact_for_a_skew_tent_map():
    """Branches are taken with chances 0.6 and 0.4, and all curvature terms cancel."""
    words = [format(n, f"0{length}b") for length in range(1, 12) for n in range(2**length)]
    primes = [w for w in words if all(w < w[i:] + w[:i] for i in range(1, len(w)))]
    periods, ones = (
        np.array([len(w) for w in primes], float),
        np.array([w.count("1") for w in primes]),
    )
    stretching = -ones * np.log(0.4) - (periods - ones) * np.log(0.6)
    cycle_weights, zeta = weights.cycle_expansion(periods, stretching, cutoff=5.5)
    assert cycle_weights @ (ones / periods) == pytest.approx(0.4, abs=1e-3)
    assert abs(zeta) < 1e-3


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    rpo.search("lorenz", folder := tmp_path_factory.mktemp("lorenz"), period=(1, 6.3), count=30)
    return folder


def test_predictions_for_lorenz_against_long_time_averages(catalogue):
    result = rpo.average(catalogue, time=300)
    typical = {name: estimate.value for name, estimate in result.typical.items()}
    assert typical["z"] == pytest.approx(23.55, abs=0.03)
    for scheme, tolerance in (("cycles", 0.01), ("fitted", 0.005)):
        assert result.predicted[scheme]["z"] == pytest.approx(typical["z"], rel=tolerance)
        assert result.predicted[scheme]["lambda_1"] == pytest.approx(typical["lambda_1"], rel=0.04)
    orbits = [solution for solution in rpo.Catalogue(catalogue) if solution.kind == "orbit"]
    by_hand = np.average(
        [o.averages["z"] for o in orbits], weights=[1 / o.spectrum.exponents[0] for o in orbits]
    )
    assert result.predicted["instability"]["z"] == pytest.approx(by_hand)


def test_an_empty_or_mixed_catalogue_is_refused(tmp_path, lorenz_orbit):
    with pytest.raises(rpo.InputError, match="nothing to average"):
        rpo.average(tmp_path)
    with pytest.raises(rpo.InputError, match="mixes.*rho=28.*rho=28.5"):
        rpo.average([lorenz_orbit, list(rpo.follow(lorenz_orbit, "rho", 28.5))[-1]])


def test_a_damaged_file_is_named_and_skipped(catalogue, tmp_path, caplog):
    folder = shutil.copytree(catalogue, tmp_path / "copy")
    damaged, *others = (each for each in rpo.Catalogue(folder) if each.kind == "orbit")
    content = bytearray(damaged.file.read_bytes())
    content[content.index(damaged.coefficients.tobytes()[:64])] ^= 1
    damaged.file.write_bytes(content)
    result = rpo.average(folder, time=20)
    assert result.orbits == len(others) and damaged.file.name in caplog.text
    assert np.isfinite([each["z"] for each in result.predicted.values()]).all()
