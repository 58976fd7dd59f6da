import rpo


def lorenz(sigma: float = 10, rho: float = 28, beta: float = 8 / 3) -> rpo.Equation:
    """Lorenz equations."""
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation(
        {x: sigma * (y - x), y: x * (rho - z) - y, z: x * y - beta * z},
        symmetries={"rotation": rpo.Discrete({x: -x, y: -y})},
        observables={"z": z, "x^2": x**2},
    )
