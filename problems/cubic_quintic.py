from sympy import I, pi

import rpo


def cubic_quintic(
    R: float = 3, nu: float = -3, b3: float = 1, c3: float = -1, b5: float = 0.25, c5: float = 0.5
) -> rpo.Equation:
    """Cubic-quintic complex Ginzburg-Landau equation."""
    x = rpo.coordinates("x")
    A = rpo.complex_fields("A", x)
    gain = R + (b3 + I * c3) * abs(A) ** 2 - (b5 + I * c5) * abs(A) ** 4
    return rpo.Equation(
        {A: gain * A + (1 + I * nu) * A.diff(x, 2)},
        domain={x: 2 * pi},
        symmetries={
            "phi": rpo.Rotation({A: I * A}),
            "S": rpo.Translation(x),
            "reflection": rpo.Discrete({x: -x}),
        },
        observables={"power": rpo.integral(abs(A) ** 2)},
    )
