from sympy import pi

import rpo


def walled(r=3):
    """The Chafee-Infante equation, with u = 0 at both walls."""
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    return rpo.Equation(
        {u: u.diff(x, 2) + r * u - u**3},
        domain={x: rpo.Walls(pi, dirichlet=[u])},
        symmetries={"sign": rpo.Discrete({u: -u})},
    )
