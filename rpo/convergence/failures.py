"""Why a guess gives no solution, other than by a failure of the solver."""

from rpo.core.errors import Reason


class ConvergenceFailure(Reason):
    """The reasons for which a step of this package returns a `Failure`."""

    BLOWS_UP = "the trajectory from that state blows up"
    COLLAPSED = "it shrinks to the zero state"
    BECAME_STEADY = "it shrinks to a steady state"
    UNRESOLVED = "its spectra do not fall"
    OUT_OF_MEMORY = "its resolution does not fit in memory"
    LEFT_SUBSPACE = "it left the subspace"
    LACKS_SYMMETRY = "it does not close after the discrete symmetry"
    DOES_NOT_CLOSE = "it does not close under time integration"
    LARGE_RESIDUAL = "its residual is too large"
    OTHER_KIND = "it is a solution of another kind"
    ANOTHER_SOLUTION = "it turns into another solution"
