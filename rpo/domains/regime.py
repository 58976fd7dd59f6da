"""The classes of equation that need different default options."""

from enum import Enum, auto


class Regime(Enum):
    """How the cost of a solve grows with its spatial resolution.

    It serves only as the key of a table of default options or methods. Algorithms read the
    record that such a table gives, and never the regime itself.
    """

    ODE = auto()
    """There is no spatial resolution, and matrices of the state's size are cheap."""
    PDE_1D = auto()
    """Twice the resolution costs about twice as much, so overshooting is cheap."""
    PDE_ND = auto()
    """Twice the resolution costs four times as much or more."""
