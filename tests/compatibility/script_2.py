"""A user's script for the second release, 4f7d131. It touches what that release's manual added.

Never adapt it to a later release: whatever it uses must go on working. It runs in an empty folder.
"""

import contextlib
import io
import json
import shlex
from pathlib import Path

import h5py
import numpy as np
from sympy import cos, pi, sin

import rpo
from rpo.cli.main import main

SAMPLES = Path(__file__).parents[1] / "data" / "release_2" / "catalogue"
SPECTRUM = """exponents frequencies marginal exponent_error exponent_errors exponent_bounds
unstable_dimension undecided total_instability dimension family within_subspace"""


def has(thing, members):
    for member in members.split():
        thing[member] if isinstance(thing, dict | h5py.AttributeManager) else getattr(thing, member)


def near(value, expected, tolerance=1e-6):
    assert abs(value - expected) < tolerance, (value, expected)


def command(line, status=0):
    with contextlib.redirect_stdout(printed := io.StringIO()):
        assert main(shlex.split(line)) == status, line
    return printed.getvalue()


def nonlocal_terms(r=3):
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    smoothed = rpo.multiplier(lambda k: 1 / (1 + k**2), u) + rpo.inverse_laplacian(u) / 2
    rate = rpo.laplacian(u) + r * u - u**3 + smoothed
    return rpo.Equation({u: rate}, {x: rpo.Walls(pi, dirichlet=[u])})


def oscillators():
    a, b = rpo.real_fields("a b")
    pull = sin(b - a)
    return rpo.Equation(
        {a: 1 + pull, b: 2 - pull}, symmetries={"phase": rpo.Offset(a, b)}, angles=[a, b]
    )


def driven():
    q = rpo.real_fields("q")
    return rpo.Equation({q: cos(rpo.time()) - q}, forcing_period=2 * pi)


def equations():
    assert all(finding.passed for finding in rpo.check(nonlocal_terms))
    locked = rpo.solve(oscillators, guess=[0, 0.5], kind="relative-equilibrium")
    near(abs(locked.drift[0]), 1.5)
    forced = rpo.solve(driven, guess=[0.4], period=2 * np.pi)
    near(forced.state(0)[0], 0.5)
    assert forced.coefficients.shape[1] == 1


def members():
    catalogue = rpo.Catalogue(SAMPLES)
    assert len(catalogue[1:3]) == 2 and catalogue.path == SAMPLES and not catalogue.damaged
    assert "<table" in catalogue._repr_html_() and "<table" in catalogue[0]._repr_html_()
    for solution in (*catalogue, rpo.load(catalogue[0].file), rpo.published("cgle", 14)):
        has(solution, "problem parameters kind period drift discrete resolution residual closure")
        has(solution, "verified averages settings file found bifurcation")
        has(solution.spectrum, "values exponents multipliers marginal unstable error errors bounds")
        has(solution.spectrum, "leading_exponent leading_is_bound unstable_dimension undecided")
        has(solution.spectrum, "family within total_instability dimension vectors")
        has(solution.symmetry, "stabiliser even_about odd_about fixed_by fixed_generators")
        has(solution.symmetry, "closes_after parts winding rational labels")
        assert len(solution.coefficients) == solution.resolution[-1] - 1
        assert solution.state([0, 0.1]).shape == (2, *solution.state().shape)
    assert (catalogue[0].symmetry.parts, catalogue[0].symmetry.closes_after) == (2, ("reflection",))


def workflows():
    for solution in rpo.Catalogue(SAMPLES):
        mine = "stiff" if solution.problem == "van_der_pol" else solution.problem
        assert rpo.Catalogue(mine, create=True).add(solution, limit=9, as_given=False)[1]
    orbit = rpo.Catalogue("lorenz")[0]
    with h5py.File(orbit.file) as file:
        has(file.attrs, "format format_version problem source equation record kind period drift")
        has(file.attrs, "discrete resolution residual closure verified invariants parameters")
        has(file.attrs, "generators symmetry averages settings floquet_exponents floquet_marginal")
        has(file.attrs, "floquet_error floquet_errors floquet_bounds floquet_family")
        has(file["coefficients"].attrs, "period drift space")
        has(json.loads(file["coefficients"].attrs["space"]), "walls dirichlet angles forced")
    with h5py.File(rpo.Catalogue("stiff")[0].file) as file:
        assert "clock" in file and "symmetries" in file
    verdict = rpo.verify(orbit, update=True, comm=None)
    assert verdict and not verdict.corrected
    assert "1 of 1 verified" in command("verify walled --update")
    entry = json.loads(command("list pendulum --json"))[0]
    has(entry, SPECTRUM)
    result = json.loads(command(f"floquet {orbit.file} --json"))
    has(result, f"{SPECTRUM} error multipliers_real multipliers_imag")

    rest = rpo.solve(rpo.Problem("lorenz", rho=20), "rest", guess=[7, 7, 19], kind="equilibrium")
    branch = rpo.follow(rest, "rho", 26, max_step=0.1)
    assert list(branch) and branch.reason.name == "REACHED" and not branch.unresolved
    names = "REACHED CLOSED EQUILIBRIUM RELATIVE_EQUILIBRIUM REPEAT SYMMETRIC STOPPED STUCK"
    has(type(branch.reason), names)
    result = json.loads(command("continue rest --parameter rho --to 26 --json -o hopf"))
    has(result, "unresolved ending files")
    has(result["bifurcations"][0], "type parameter period file crossing error")

    typical = rpo.lyapunov("lorenz", time=20, trajectories=4)
    has(typical, "runaways unsettled")
    for each in (typical, *typical.attractors):
        has(each, "exponents errors dimension total_instability averages trajectories")
        has(each, "name kind step_errors")
    result = json.loads(command("lyapunov lorenz --time 20 --trajectories 4 --json"))
    has(result, "time runaways unsettled")
    for each in (result, *result["attractors"]):
        has(each, "exponents dimension total_instability averages errors step_errors")
        has(each, "trajectories attractor kind")
    has(rpo.average("lorenz", weights=["instability"], time=20), "attractor")
    command("plot lorenz --observables x z --time 10 -o cloud.png")

    command("search lorenz --discrete none --period 1.5 1.6 --count 1 -o plain")
    command("search lorenz --discrete any --period 0.7 1.6 --count 1 -o any")
    Path("rows.csv").write_text("period,resolution\n1.5587,64\n")
    assert "1 of 1 rows match" in command("compare plain rows.csv --resolution 64 --problem lorenz")


if __name__ == "__main__":
    equations(), members(), workflows()
    print("all is as in release 2")
