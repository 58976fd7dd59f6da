"""Our defaults for the KSP of a Newton step. The user's options are read afterwards."""

from petsc4py import PETSc

from rpo.solvers.adapters import PCAdapter
from rpo.solvers.preconditioners.select import select_preconditioner
from rpo.solvers.task import SolveTask

# With our preconditioners, GMRES needs a few dozen iterations, and a restart would lose them.
RESTART, MAX_ITERATIONS = 200, 400
# Near a solution it needs fewer than this, so more are a sign of a spurious start.
FAIL_FAST_ITERATIONS = 60
# One of PETSc's preconditioners, or none, needs about this many times more.
EFFORT_WITHOUT_OUR_PC = 4
# A linear solve may stop at this share of the tolerance on F: the step can gain no more.
FINAL_SHARE = 0.3
# On the left, a KSP measures M⁻¹r, which hides the stiff modes of r. It must go this much further.
LEFT_MARGIN = 1e-3
# The types that can be preconditioned on the right, where they measure the true residual.
# bcgsl accepts that side too, but then gives wrong steps with PETSc 3.18.
RIGHT_PRECONDITIONED = {
    *("gmres", "lgmres", "dgmres", "pgmres", "fgmres", "pipefgmres", "gcr", "pipegcr"),
    *("bcgs", "fbcgs", "fbcgsr", "pipebcgs", "qmrcgs", "cgs", "tfqmr", "tcqmr"),
}


def uses_our_pc(given: PETSc.Options) -> bool:
    """Whether the user's options leave the preconditioner to us."""
    return bool(given.getString("pc_type", "python") == "python")


def configure(ksp: PETSc.KSP, task: SolveTask, given: PETSc.Options) -> dict[str, object]:
    """Set up `ksp`, and return those of our defaults that only an option can set.

    It solves J δ = -F until ‖J δ + F‖ < max(linear_tolerance · ‖F‖, FINAL_SHARE · tolerance).
    """
    norm = given.getString("ksp_norm_type", "").lower()
    side = given.getString("ksp_pc_side", "").lower()
    # Of our default types, only plain GMRES accepts every side and norm.
    kind = given.getString("ksp_type", "gmres" if norm or side else _default_type(task, given))
    ksp.setType(kind)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(PCAdapter(lambda: select_preconditioner(task, given)))

    def stop_at_deadline(ksp: PETSc.KSP, iteration: int, _: float) -> None:
        if task.is_out_of_time():
            ksp.setTolerances(max_it=1)

    ksp.setMonitor(stop_at_deadline)
    effort = 1 if uses_our_pc(given) else EFFORT_WITHOUT_OUR_PC
    if task.options.fail_fast:
        ksp.setTolerances(max_it=task.iteration_limit(FAIL_FAST_ITERATIONS, MAX_ITERATIONS))
    else:
        ksp.setTolerances(max_it=effort * MAX_ITERATIONS)
    if kind in RIGHT_PRECONDITIONED and side in ("", "right") and norm in ("", "unpreconditioned"):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=task.options.linear_tolerance, atol=FINAL_SHARE * task.tolerance)
    else:
        ksp.setTolerances(rtol=LEFT_MARGIN * task.options.linear_tolerance, atol=0)
    return {"ksp_gmres_restart": effort * RESTART} if "gmres" in kind else {}


def _default_type(task: SolveTask, given: PETSc.Options) -> str:
    if task.is_dense and uses_our_pc(given) and not task.system.layout.is_split:
        return "preonly"
    return "gmres" if task.system.template.is_steady else task.defaults.ksp_for_orbits
