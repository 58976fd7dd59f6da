"""What `verify` finds in stored spectra and terms, and how spectra are stored and shown."""

import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
import sympy
from helpers import ROOT, command

import rpo
from rpo.cli import render
from rpo.io.hdf5.solution_file import write_solution
from rpo.stability.spectrum import Spectrum

CASES, DATA = ROOT / "tests" / "cases", ROOT / "tests" / "data"


@pytest.fixture
def spoiled(tmp_path):
    """A file of format 1 with a wrong exponent, and with a note that its user has added."""
    path = shutil.copy(DATA / "format1.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        values = file.attrs["floquet_exponents"]
        values[8] += 0.01
        file.attrs["floquet_exponents"] = values
        file["note"] = [1, 2, 3]
    return path


def test_a_wrong_spectrum_is_reported_and_replaced_with_nothing_lost(spoiled):
    before = rpo.load(spoiled)
    (fault,) = rpo.verify(spoiled).faults
    assert "stored spectrum is wrong: its exponent 9 is -1.9605" in fault
    np.testing.assert_array_equal(rpo.load(spoiled).spectrum.values, before.spectrum.values)
    verdict = rpo.verify(spoiled, update=True)
    assert verdict and "exponent 9" in verdict.corrected
    after = rpo.load(spoiled)
    np.testing.assert_array_equal(after.spectrum.errors, verdict.spectrum.errors)
    np.testing.assert_array_equal(after.coefficients, before.coefficients)
    assert (after.settings, after.averages) == (before.settings, before.averages)
    with h5py.File(spoiled) as file:
        assert list(file["note"]) == [1, 2, 3]
        old = file.attrs["superseded_floquet_exponents"]
    np.testing.assert_array_equal(old, before.spectrum.values)
    again = rpo.verify(spoiled, update=True)
    assert again and again.corrected is None


def test_the_command_updates_a_catalogue(spoiled, tmp_path):
    assert "stored spectrum is wrong" in command(["verify", tmp_path], status=1)
    assert "spectrum replaced" in command(["verify", tmp_path, "--update"])
    assert "1 of 1 verified" in command(["verify", tmp_path])


def test_a_state_that_was_called_stable_is_not_updated_unless_it_is_a_solution(tmp_path):
    zero = rpo.solve(CASES / "swift_hohenberg.py", kind="equilibrium", guess=np.zeros(32))
    stable = Spectrum(np.full(18, -0.2144 + 0j), np.zeros(18, bool), 0.0, 1.0)
    with pytest.raises(rpo.InputError, match="no file to update"):
        rpo.verify(replace(zero, spectrum=stable), update=True)
    loop = zero.load_loop()
    bent = loop.with_local(loop.local + 1e-3)
    stored = rpo.Catalogue(tmp_path).add(replace(zero, spectrum=stable).with_loop(bent))[0]
    content = stored.file.read_bytes()
    assert not rpo.verify(stored.file, update=True) and stored.file.read_bytes() == content
    (fault,) = rpo.verify(replace(zero, spectrum=stable)).faults
    assert fault.endswith("its unstable dimension is 30, not 0")


def test_the_users_own_expression_is_evaluated_at_the_parameters_in_use(monkeypatch):
    def bent(gain=0.0):
        x = rpo.real_fields("x")
        return rpo.Equation({x: 1 - x + gain * sympy.sin(x)})

    on, off = (
        rpo.solve(rpo.Problem(bent, gain=gain), kind="equilibrium", guess=[1]) for gain in (0.3, 0)
    )
    assert rpo.verify(on, problem=bent)

    def meant(gain=0.0):
        x = rpo.real_fields("x")
        return rpo.Equation({x: 1 - x + gain * sympy.cos(x)})

    # The user's expression changes under the compiled one, as if that were wrongly generated.
    definition = rpo.Problem(bent).definition
    monkeypatch.setattr(definition, "equation", rpo.Problem(meant).definition.equation)
    assert rpo.verify(on, problem=bent).faults == ("it does not solve the equation as written",)
    assert rpo.verify(off, problem=bent)


def test_stability_within_a_subspace_is_stored_and_shown(tmp_path, capsys):
    problem = rpo.Problem("cgle")
    wave = rpo.solve(
        problem, tmp_path, kind="relative equilibrium", guess=np.full(16, 4.1), subspace="even"
    )
    whole, even = wave.spectrum, rpo.load(wave.file).spectrum.within
    # Each sideband is a cosine and a sine, and only the cosine is even.
    assert (whole.unstable_dimension, even.unstable_dimension) == (8, 4)
    assert even.exponents[:4] == pytest.approx(whole.exponents[:8:2], abs=1e-9)
    assert render.as_json(wave, False)["within_subspace"]["unstable_dimension"] == 4
    render.print_solutions([wave])
    header, row = (line.split() for line in capsys.readouterr().out.splitlines()[1:3])
    assert row[header.index("unstable_within")] == "4"
    assert "within the subspace even" in command(["floquet", wave.file])
    assert rpo.refine(wave, resolution=[24]).spectrum.within.unstable_dimension == 4


def test_an_orbit_that_is_stable_only_within_its_subspace():
    def pair(coupling=-0.05):
        """Two like oscillators, which a negative coupling pushes out of step."""
        z, w = rpo.complex_fields("z w")
        rates = {
            a: (1 + sympy.I) * a - a * abs(a) ** 2 + coupling * (b - a) for a, b in [(z, w), (w, z)]
        }
        return rpo.Equation(rates, symmetries={"swap": rpo.Discrete({z: w, w: z})})

    spectrum = rpo.solve(pair, guess=[1, 1], period=6.28, subspace="swap").spectrum
    assert spectrum.exponents == pytest.approx([0.1, 0, -1.9, -2], abs=1e-9)
    assert spectrum.within.exponents == pytest.approx([0, -2], abs=1e-9)
    assert (spectrum.unstable_dimension, spectrum.within.unstable_dimension) == (1, 0)


def test_the_even_spectrum_of_an_even_orbit_is_part_of_the_whole(cgle_catalogue):
    orbit = next(s for s in cgle_catalogue if s.symmetry.even_about is not None)
    times = np.linspace(0, orbit.period, 97)
    values = np.fft.fft(orbit.state(times))
    numbers = np.fft.fftfreq(values.shape[1], 1 / values.shape[1])
    centred = np.fft.ifft(values * np.exp(1j * numbers * orbit.symmetry.even_about))
    spectrum = rpo.solve("cgle", guess=centred, period=orbit.period, subspace="even").spectrum
    even, whole = spectrum.within, spectrum.exponents
    assert (spectrum.marginal.sum(), even.marginal.sum()) == (3, 2)
    shared = even.exponents[even.exponents > whole[-1] + 1e-3]
    assert 6 < len(shared) < 13 and np.abs(shared[:, None] - whole).min(axis=1).max() < 1e-3


def test_bounds_and_undecided_exponents_are_never_shown_as_plain_numbers(
    lorenz_orbit, tmp_path, capsys
):
    bounded = Spectrum(
        np.zeros(1, complex), np.ones(1, bool), 1e-9, 1.5, bounds=np.array([-4.567, -4.567])
    )
    path = tmp_path / "bounded.h5"
    write_solution(path, replace(lorenz_orbit, spectrum=bounded), lorenz_orbit.load_loop())
    render.print_json(render.as_json(stored := rpo.load(path), False))
    entry = json.loads(capsys.readouterr().out)
    assert (entry["exponents"], entry["exponent_bounds"]) == ([0], [-4.567, -4.567])
    vague = Spectrum(np.array([1e-4, 0j]), np.array([False, True]), 1e-3, 1.5)
    render.print_solutions([stored, replace(stored, spectrum=vague)])
    table = capsys.readouterr().out
    assert " <-4.56 " in table and " 0+1? " in table and "0.0001+-0.001" in table
