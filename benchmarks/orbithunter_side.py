"""orbithunter's half of the race: guesses come as JSON on standard input."""

import json
import sys
import time

import numpy as np
import orbithunter


def solve(field: list[list[float]], period: float, shift: float) -> dict[str, float]:
    values = np.array(field)[::-1]  # its time runs up the rows

    def orbit(signed_shift: float) -> orbithunter.RelativeOrbitKS:
        return orbithunter.RelativeOrbitKS(
            state=values,
            basis="field",
            parameters=(period, 22.0, signed_shift),
            constraints={"t": False, "x": True, "s": False},
        ).transform(to="modes")

    guess = min(orbit(shift), orbit(-shift), key=lambda candidate: candidate.cost())
    # Its cost is half the sum of squares over the grid, and our ‖F‖₂ is a root mean square.
    cost = 0.5 * values.size * 1e-9**2
    began = time.perf_counter()
    result = orbithunter.hunt(guess, methods="lstsq", tol=cost, ftol=0, maxiter=40).orbit
    seconds = time.perf_counter() - began
    return {
        "seconds": seconds,
        "period": float(result.t),
        "residual": float(np.sqrt(2 * result.cost() / values.size)),
    }


if __name__ == "__main__":
    print(json.dumps([solve(**guess) for guess in json.load(sys.stdin)]))
