from sympy import I, pi

import rpo


def vector_cgle(R: float = 6, nu: float = -4, mu: float = 3) -> rpo.Equation:
    """Two coupled Ginzburg-Landau fields with the non-abelian symmetry U(2)."""
    x = rpo.coordinates("x")
    A, B = rpo.complex_fields("A B", x)
    power = abs(A) ** 2 + abs(B) ** 2
    return rpo.Equation(
        {u: R * u + (1 + I * nu) * u.diff(x, 2) - (1 + I * mu) * power * u for u in (A, B)},
        domain={x: 2 * pi},
        symmetries={
            "phi": rpo.Rotation({A: I * A, B: I * B}),
            "s1": rpo.Rotation({A: I * B, B: I * A}),
            "s2": rpo.Rotation({A: B, B: -A}),
            "s3": rpo.Rotation({A: I * A, B: -I * B}),
            "S": rpo.Translation(x),
            "reflection": rpo.Discrete({x: -x}),
        },
        observables={"power": rpo.integral(power)},
    )
