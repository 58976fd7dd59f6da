"""Swift-Hohenberg equation below its threshold, in a long box."""

import rpo


def long_swift_hohenberg(r=-0.1, L=200):
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    return rpo.Equation(
        {u: (r - 1) * u - 2 * u.diff(x, 2) - u.diff(x, 4) - u**3}, {x: L}, {"S": rpo.Translation(x)}
    )
