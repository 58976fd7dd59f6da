"""conatus's half of the race.

A method is a driver and a ladder of discretisations, each "scheme/points/step", such as
"cached RK443/24/0.5 RK443/32/0.1". Each rung starts from the orbit of the one before.
"""

import math
import warnings

import numpy as np
from conatus import ecs
from conatus.ecs.shooting import ShootingRPO
from conatus.ecs.subspace import DiagonalSymmetry, DiagonalSymmetryGroup

from benchmarks.side import Lost, serve

LENGTH = 22.0
# The relative gap at which Newton's method leaves a coarse rung, and the last one. Less would
# not improve the period, whose error is that of the time step.
COARSE_GAP, LAST_GAP = 3e-3, 1e-4
# Each GMRES iteration is a whole integration, so the linear solves are loose.
FORCING = 1e-2


def solve(method: str, field: list[list[float]], period: float, shift: float) -> float:
    driver, *rungs = method.split()
    spectrum = np.fft.rfft(field[0], norm="forward")
    # Its state is the mean, and then the coefficients of cos and -sin for each wavenumber.
    state = np.append(0.0, 2 * spectrum[1:].view(float))
    for rung in rungs:
        scheme, points, step = rung.split("/")
        solver = ecs.ks_solver(
            L=LENGTH, N=int(points), dealias=1.5, scheme=scheme, timestep=float(step)
        )
        state = np.pad(state, (0, int(points)))[: solver.system.n]
        steps, gap = math.ceil(period / float(step)), LAST_GAP if rung == rungs[-1] else COARSE_GAP
        newton = ecs.NewtonKrylovHookstep(tol=gap, gmres_rtol=FORCING)
        try:
            if driver == "cached":
                orbit = _cached(solver, steps).solve(state, period, {"x": -shift}, newton)
                state, period, shift = orbit.X, orbit.T, -orbit.shifts["x"]
            else:
                orbit = ecs.find_relative_periodic_orbit(
                    solver, state, period, shift, newton, steps=steps
                )
                state, period, shift = orbit.X, orbit.params["T"], orbit.params["ell"]
        except ecs.NewtonNotConverged:
            raise Lost("Newton's method did not converge") from None
    return period


def _cached(solver: object, steps: int) -> ShootingRPO:
    """The driver that keeps the Runge-Kutta stages, which halves the cost of a tangent."""
    everything = DiagonalSymmetryGroup(solver, [DiagonalSymmetry("identity", {}, {"u": 1})])
    everything.mask[0] = False  # the mean is conserved, and would make the Jacobian singular
    return ShootingRPO(
        solver, everything, shifts=["x"], nsteps=steps, dT_rel=1e-5, cache_stages=True
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # that a driver is experimental, or a rung coarse
    serve(solve)
