"""Whether a stored spectrum agrees with one computed afresh."""

import numpy as np

from rpo.core.tolerances import STRUCTURAL_ZERO
from rpo.stability.estimate import paired
from rpo.stability.spectrum import Spectrum

# Two values agree within this many times their errors, plus this share of their size and round-off.
MARGIN, SLACK = 3.0, 1e-5
# A stored value that claims this relative error, or less, must not turn out to be a mere bound.
CONFIDENT = 1e-3


def disagreement(stored: Spectrum, fresh: Spectrum, frequency: float) -> str | None:
    """What is wrong with `stored`, in words; None if nothing is.

    `frequency` is 2π/T for an orbit, and 0 for a steady state.
    """
    if stored.family != fresh.family:
        return f"it lies in a family of dimension {fresh.family}, not {stored.family}"
    count = min(len(stored.values), len(fresh.values))
    allowed = MARGIN * (stored.errors[:count] + fresh.errors[:count])
    allowed += SLACK * np.maximum(np.abs(fresh.values[:count]), frequency)
    allowed += STRUCTURAL_ZERO * np.abs(fresh.values).max(initial=0)
    wrong = np.abs(stored.exponents[:count] - fresh.exponents[:count]) > allowed
    if wrong.any() or fresh.unstable_dimension > len(stored.values):
        if stored.unstable_dimension != fresh.unstable_dimension:
            counts = f"{fresh.unstable_dimension}, not {stored.unstable_dimension}"
            return f"its unstable dimension is {counts}"
        index = int(wrong.argmax())
        old, new = stored.exponents[index], fresh.exponents[index]
        return f"its exponent {index + 1} is {new:.7g}, not {old:.7g}"
    # Where the lists end, they may have kept different ones of several equal exponents.
    inner = stored.exponents[:count] > fresh.exponents.min(initial=np.inf) + allowed
    gaps = paired(stored.values[:count][inner], fresh.values, frequency)[1]
    if (gaps > allowed[inner] + allowed.max(initial=0)).any():
        return "its frequencies are wrong"
    claimed = stored.errors[count:] < CONFIDENT * np.abs(stored.values[count:])
    if len(fresh.bounds) and claimed.any():
        return f"its exponent {count + 1} is only known to lie below {fresh.bounds[0]:.3g}"
    if stored.within and fresh.within:
        inside = disagreement(stored.within, fresh.within, frequency)
        return inside and f"within its subspace, {inside}"
    return None
