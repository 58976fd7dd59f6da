from sympy import I, pi, sqrt

import rpo


def cgle(R: float = 16, nu: float = -7, mu: float = 5) -> rpo.Equation:
    """Complex Ginzburg-Landau equation, as in López, Boyland, Heath and Moser (2005)."""
    x = rpo.coordinates("x")
    A = rpo.complex_fields("A", x)
    rate = R * A + (1 + I * nu) * A.diff(x, 2) - (1 + I * mu) * abs(A) ** 2 * A
    return rpo.Equation(
        {A: rate},
        domain={x: 2 * pi},
        symmetries={
            "phi": rpo.Rotation({A: I * A}),
            "S": rpo.Translation(x),
            "reflection": rpo.Discrete({x: -x}),
        },
        observables={
            "E": rpo.integral(-R * abs(A) ** 2 + abs(A.diff(x)) ** 2 + abs(A) ** 4 / 2),
            "L2-VF": sqrt(rpo.integral(abs(rate) ** 2)),
            "L2-A": sqrt(rpo.integral(abs(A) ** 2)),
        },
    )
