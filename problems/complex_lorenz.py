from sympy import I, conjugate, re

import rpo


def complex_lorenz(
    sigma: float = 10, rho1: float = 28, rho2: float = 0, b: float = 8 / 3, e: float = 0.1
) -> rpo.Equation:
    """Complex Lorenz equations, at the parameters of Siminos and Cvitanović (2011)."""
    x, y = rpo.complex_fields("x y")
    z = rpo.real_fields("z")
    return rpo.Equation(
        {
            x: sigma * (y - x),
            y: (rho1 + I * rho2 - z) * x - (1 - I * e) * y,
            z: re(x * conjugate(y)) - b * z,
        },
        symmetries={"theta": rpo.Rotation({x: I * x, y: I * y})},
        observables={"z": z},
    )
