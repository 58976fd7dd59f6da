import rpo


def ks(L: float = 22) -> rpo.Equation:
    """Kuramoto-Sivashinsky equation, with zero mean."""
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    return rpo.Equation(
        {u: -u * u.diff(x) - u.diff(x, 2) - u.diff(x, 4)},
        domain={x: L},
        symmetries={"S": rpo.Translation(x), "reflection": rpo.Discrete({x: -x, u: -u})},
        zero_mean=[u],
        observables={
            "energy": rpo.integral(u**2 / 2) / L,
            "dissipation": rpo.integral(u.diff(x, 2) ** 2) / L,
        },
    )
