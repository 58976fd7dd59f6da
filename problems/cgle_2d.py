from sympy import I, pi

import rpo


def cgle_2d(R: float = 2.5, nu: float = -2, mu: float = 2, aspect: float = 0.9) -> rpo.Equation:
    """Complex Ginzburg-Landau equation in two dimensions."""
    x, y = rpo.coordinates("x y")
    A = rpo.complex_fields("A", x, y)
    laplacian = A.diff(x, 2) + A.diff(y, 2)
    return rpo.Equation(
        {A: R * A + (1 + I * nu) * laplacian - (1 + I * mu) * abs(A) ** 2 * A},
        domain={x: 2 * pi, y: 2 * pi * aspect},
        symmetries={
            "phi": rpo.Rotation({A: I * A}),
            "Sx": rpo.Translation(x),
            "Sy": rpo.Translation(y),
            "reflect-x": rpo.Discrete({x: -x}),
            "reflect-y": rpo.Discrete({y: -y}),
        },
        observables={"power": rpo.integral(abs(A) ** 2)},
    )
