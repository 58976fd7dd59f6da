"""orbithunter's half of the race. A method is one of its own, or a cheap descent and then one."""

import numpy as np
import orbithunter

from benchmarks.side import Lost, serve

RESIDUAL = 1e-9
# A descent that only prepares for another method takes this many steps.
DESCENT_STEPS = 300
OPTIONS: dict[str, dict[str, object]] = {
    "adj": {"preconditioning": True, "maxiter": 10**9},
    # It reuses each pseudo-inverse for as long as that lowers the residual.
    "newton_descent": {"approximation": True},
    "l-bfgs-b": {"maxiter": 100},
    "gmres": {"preconditioning": True, "scipy_kwargs": {"rtol": 1e-3, "restart": 100}},
    "minres": {"preconditioning": True, "scipy_kwargs": {"rtol": 1e-6}},
}
DESCENTS: dict[str, dict[str, object]] = {
    "adj": {"preconditioning": True, "maxiter": DESCENT_STEPS},
    "l-bfgs-b": {"maxiter": 1, "scipy_kwargs": {"options": {"maxiter": DESCENT_STEPS}}},
}


def solve(method: str, field: list[list[float]], period: float, shift: float) -> float:
    values = np.array(field)[::-1]  # its time runs up the rows

    def shifted(signed_shift: float) -> orbithunter.RelativeOrbitKS:
        return orbithunter.RelativeOrbitKS(
            state=values,
            basis="field",
            parameters=(period, 22.0, signed_shift),
            constraints={"t": False, "x": True, "s": False},
        ).transform(to="modes")

    orbit = min(shifted(shift), shifted(-shift), key=lambda candidate: candidate.cost())
    # Its cost is half the sum of squares over the grid, and our ‖F‖₂ is a root mean square.
    cost = 0.5 * values.size * RESIDUAL**2
    *descents, last = method.split()
    for name, options in (*((n, DESCENTS[n]) for n in descents), (last, OPTIONS.get(last, {}))):
        orbit = orbithunter.hunt(orbit, methods=name, tol=cost, ftol=0, **options).orbit
    if not orbit.cost() <= cost:
        raise Lost(f"it stopped at ‖F‖₂={np.sqrt(2 * orbit.cost() / values.size):.0e}")
    return float(orbit.t)


if __name__ == "__main__":
    serve(solve)
