"""Any standard KSP, side or tolerance either works, or is named as the cause."""

import numpy as np
import pytest

import rpo
from rpo.solvers.petsc_options import require_real_doubles

FIRST = 0.02333008


@pytest.fixture
def solve_with(cgle_catalogue, set_options):
    """Solve from a poor guess, through both stages and matrix-free, under some options."""
    orbit = cgle_catalogue[0]
    guess = orbit.state(np.linspace(0, orbit.period, 40))[:, ::2].round(1)

    def solve(line):
        set_options(line)
        return rpo.solve("cgle", period=0.0233, guess=guess)

    return solve


@pytest.mark.parametrize(
    "line",
    [
        *(f"-ksp_type {kind}" for kind in ("bcgs", "lgmres", "tfqmr", "fgmres", "cgs", "bcgsl")),
        *(f"-ksp_type {kind} -ksp_pc_side left" for kind in ["bcgs", "lgmres", "tfqmr"]),
        *("-ksp_pc_side left", "-ksp_pc_side right", "-ksp_norm_type preconditioned"),
        *("-snes_atol 1e-8", "-snes_atol 1e-4", "-snes_atol 1e-20", "-snes_rtol 1e-3"),
        *("-snes_stol 1e-2", "-ksp_rtol 0.1", "-ksp_rtol 1e-16", "-snes_ksp_ew"),
        *(f"-refine_snes_type {kind}" for kind in ("newtonls", "newtontr", "python")),
        *("-snes_type newtonls", "-snes_linesearch_type bt", "-pc_type none"),
        *("-snes_lm_damping 0.01", "-snes_lm_patience 20", "-pc_coarse_modes 50"),
        "-pc_march true -pc_march_shift 1 -pc_march_warm_up 0.01 -pc_march_steps 2",
        "-pc_march true -pc_march_recycled 0",
    ],
)
def test_an_option_that_can_work_gives_the_verified_orbit(solve_with, line):
    orbit = solve_with(line)
    assert orbit.verified and orbit.residual < 1e-9
    assert orbit.period == pytest.approx(FIRST, abs=1e-8)


@pytest.mark.parametrize(
    "culprit",
    [
        *("-ksp_type richardson", "-ksp_type bicg", "-ksp_pc_side symmetric", "-ksp_atol 1e-3"),
        *("-snes_max_it 1", "-refine_ksp_max_it 1", "-pc_type lu", "-snes_lm_patience 0"),
    ],
)
def test_an_option_that_cannot_work_is_named(solve_with, caplog, culprit):
    with pytest.raises((rpo.NotFound, rpo.InputError)) as failure:
        solve_with(culprit)
    assert culprit.split()[0] in caplog.text + str(failure.value)


def test_an_innocent_option_is_not_blamed(solve_with, caplog):
    with pytest.raises(rpo.NotFound):
        solve_with("-ksp_gmres_restart 150 -snes_max_it 1")
    assert "-snes_max_it 1" in caplog.text and "restart" not in caplog.text


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_builds_of_petsc_are_refused(scalar):
    with pytest.raises(rpo.InputError, match=np.dtype(scalar).name):
        require_real_doubles(scalar)
