"""The border for a conserved quantity, which picks one solution from a family."""

from rpo.orbits.loop import Loop
from rpo.systems.borders import Border, Forcing, Hyperplane
from rpo.systems.packing import by_mode


def conserved_border(forcing: Loop) -> Border:
    """The unknown a in F + a f = 0, with the constraint ⟨f, β - β_start⟩ = 0.

    With a conserved quantity, solutions come in families, and Newton's matrix is singular. The
    constraint fixes a member of the family, and the unknown keeps the system square. If f would
    change the quantity over a period, then a = 0 on every solution, which thus solves F = 0 too.
    For a linear invariant c·z take f = c, and the invariant keeps its starting value.

    Args:
        forcing: f, with the resolution and layout of the system's loop. Its size scales both the
            column and the row.
    """
    coefficients = by_mode(forcing)
    return Border(Forcing(coefficients), Hyperplane(coefficients))
