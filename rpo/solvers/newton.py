"""Our defaults for Newton's method and for its linear solver. The user's options come after."""

from petsc4py import PETSc

from rpo.solvers.preconditioners.select import for_newton
from rpo.systems.system import System

# With our preconditioner, GMRES needs a few dozen iterations, and a restart would lose them.
RESTART, MAX_LINEAR_ITERATIONS = 200, 400
# Another preconditioner than ours, or none, needs this many times more.
FOREIGN_EFFORT = 4
# A linear solve may stop at this share of the tolerance on F: the step can gain no more.
FINAL_SHARE = 0.3
# On the left, a KSP measures M⁻¹r, which hides the stiff modes of r. It must go this much further.
LEFT_MARGIN = 1e-3
# The types that can be preconditioned on the right, where they measure the true residual.
# bcgsl accepts that side too, but then gives wrong steps with PETSc 3.18.
_RIGHT = {
    *("gmres", "lgmres", "dgmres", "pgmres", "fgmres", "pipefgmres", "gcr", "pipegcr"),
    *("bcgs", "fbcgs", "fbcgsr", "pipebcgs", "qmrcgs", "cgs", "tfqmr", "tcqmr"),
}


def configure(
    snes: PETSc.SNES, system: System, dense: bool, sigma: float, tolerance: float, forcing: float
) -> dict[str, object]:
    """Set up `snes`, and return those of our defaults that only an option can set.

    Each step δ solves J δ = -F until ‖J δ + F‖ < max(forcing ‖F‖, FINAL_SHARE · tolerance).
    """
    snes.setType("newtonls")
    ksp, given = snes.getKSP(), PETSc.Options(snes.getOptionsPrefix())
    effort = 1 if given.getString("pc_type", "python") == "python" else FOREIGN_EFFORT
    norm = given.getString("ksp_norm_type", "").lower()
    side = given.getString("ksp_pc_side", "").lower()
    is_exact = dense and system.comm.size == effort == 1 and not (norm or side)
    # With several axes the march is likely, and its round-off makes it slightly nonlinear.
    is_flexible = len(system.counts) > 2 and system.counts[0] > 1 and not (norm or side)
    usual = "preonly" if is_exact else "fgmres" if is_flexible else "gmres"
    kind = given.getString("ksp_type", usual)
    ksp.setType(kind)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(for_newton(system, dense, sigma, given))
    ksp.setTolerances(max_it=MAX_LINEAR_ITERATIONS * effort)
    if kind in _RIGHT and side in ("", "right") and norm in ("", "unpreconditioned"):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=forcing, atol=FINAL_SHARE * tolerance)
    else:
        ksp.setTolerances(rtol=LEFT_MARGIN * forcing, atol=0)
    return {"ksp_gmres_restart": RESTART * effort} if "gmres" in kind else {}
