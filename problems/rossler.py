import rpo


def rossler(a: float = 0.2, b: float = 0.2, c: float = 5.7) -> rpo.Equation:
    """Rössler equations."""
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation({x: -y - z, y: x + a * y, z: b + z * (x - c)}, observables={"z": z})
