from sympy import I, conjugate

import rpo


def two_modes(
    mu1: float = -2.8, e1: float = 0, a1: float = -1, b1: float = 0, c1: float = -7.75,
    mu2: float = 1, e2: float = 1, a2: float = -2.66, b2: float = 0, c2: float = 1,
) -> rpo.Equation:  # fmt: skip
    """Two modes in 1:2 resonance, as in Budanur, Borrero-Echeverry and Cvitanović (2015)."""
    z1, z2 = rpo.complex_fields("z1 z2")
    r1, r2 = abs(z1) ** 2, abs(z2) ** 2
    return rpo.Equation(
        {
            z1: (mu1 - I * e1 + a1 * r1 + b1 * r2) * z1 + c1 * conjugate(z1) * z2,
            z2: (mu2 - I * e2 + a2 * r1 + b2 * r2) * z2 + c2 * z1**2,
        },
        symmetries={"theta": rpo.Rotation({z1: I * z1, z2: 2 * I * z2})},
        observables={"energy": r1 + r2},
    )
