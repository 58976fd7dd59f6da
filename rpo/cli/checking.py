"""Commands that work on stored solutions with their equation at hand."""

import io
import logging
from argparse import Namespace

import numpy as np
from mpi4py import MPI

import rpo
from rpo.cli.parser import given
from rpo.cli.render import print_json, print_solutions, print_table, spectrum_as_json
from rpo.convergence.stored.refinement import Refinement
from rpo.convergence.stored.verdict import Verdict, verdict_on
from rpo.core.errors import Failure, InputError
from rpo.core.resolution import Resolution
from rpo.io.atomic import write_atomically
from rpo.io.catalogue.catalogue import Catalogue
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.display import bound_as_text
from rpo.io.inputs import as_solutions, deadline_after, one_solution, require_folder_of
from rpo.io.solution import ORBIT, Solution
from rpo.parallel.job import Comm, job, on_leader
from rpo.parallel.layout import choose_layout
from rpo.solvers.options import SolverOptions
from rpo.stability.spectrum import Spectrum

log = logging.getLogger("rpo")


def refine(args: Namespace) -> int:
    """`rpo refine`. It goes on after a failure or a damaged file, and its status is then 1."""
    with job() as world:
        deadline, options = (
            deadline_after(args.minutes),
            SolverOptions(**given(args, "solver", "phase")),
        )
        solutions, total = _stored(args, "refine", world)
        output = CatalogueWriter.open(args.output, world, deadline=deadline)
        refinement = Refinement(world, output, args.resolution, args.problem, options, deadline)
        refined = []
        for done, solution in enumerate(solutions):
            if done and deadline.passed(world):
                _warn(world, f"time is up after {done} of {total} solutions")
                break
            if loaded := _loaded(args, solution, world):
                result = refinement.of(loaded)
                if isinstance(result, Failure):
                    _warn(world, f"rpo: {result}")
                else:
                    refined.append(result)
    print_solutions(refined)
    return int(len(refined) < total)


def verify(args: Namespace) -> int:
    """`rpo verify`. The ranks take the small solutions in turn, and each large one together."""
    with job() as world:
        solutions, total = _stored(args, "verify", world)
        large = [solution for solution in solutions if _is_split(solution, world)]
        small = [solution for solution in solutions if solution not in large]
        verdicts = world.allreduce(_verdicts(args, small[world.rank :: world.size], MPI.COMM_SELF))
        verdicts += _verdicts(args, large, world)
    rows = [
        [name, f"{verdict.residual:.1e}", f"{verdict.closure:.1e}", _in_words(verdict)]
        for name, verdict in sorted(verdicts, key=lambda pair: pair[0])
    ]
    print_table([["file", "residual", "closure", "verdict"], *rows], text_columns=(0, -1))
    passed = sum(bool(verdict) for _, verdict in verdicts)
    print(f"{passed} of {total} verified")
    return int(passed < total)


def _stored(args: Namespace, purpose: str, comm: Comm) -> tuple[list[Solution], int]:
    """The solutions at the command's path, and their number with the damaged files counted in."""

    def read() -> tuple[list[Solution], int]:
        if not args.path.is_dir():
            return as_solutions(args.path), 0
        catalogue = Catalogue(args.path)
        return list(catalogue), len(catalogue.damaged)

    solutions, damaged = on_leader(comm, read)
    if not (solutions or damaged):
        raise InputError(f"there is nothing to {purpose}: {args.path} holds no solution")
    return solutions, len(solutions) + damaged


def _loaded(args: Namespace, solution: Solution, comm: Comm) -> Solution | None:
    """The solution with its coefficients in memory. In a catalogue, a damaged one is skipped."""
    try:
        return solution.with_loop(solution.distributed_loop(comm))
    except InputError as error:
        if not args.path.is_dir():
            raise
        _warn(comm, f"skipped: {error}")
        return None


def _warn(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        log.warning("%s", message)


def _is_split(solution: Solution, comm: Comm) -> bool:
    """Whether the ranks would split its loop. One field suffices to tell large from small."""
    resolution = Resolution(solution.resolution)
    return choose_layout(comm, (resolution.frequencies, 1, *resolution.shape)).is_split


def _verdicts(args: Namespace, solutions: list[Solution], comm: Comm) -> list[tuple[str, Verdict]]:
    """The name of each readable file, and its verdict."""
    loaded = (_loaded(args, solution, comm) for solution in solutions)
    return [
        (solution.file.name, verdict_on(solution, args.problem, args.update, comm))
        for solution in loaded
        if solution and solution.file
    ]


def _in_words(verdict: Verdict) -> str:
    if verdict.corrected:
        return f"ok, spectrum replaced: {verdict.corrected}"
    return "; ".join(verdict.faults) or "ok"


def floquet(args: Namespace) -> None:
    """`rpo floquet`."""
    solution = one_solution(args.path)
    if args.vectors:
        if args.vectors.suffix != ".npy":
            raise InputError(f"--vectors writes a .npy file, not {args.vectors}")
        require_folder_of(args.vectors)
    spectrum = rpo.floquet(
        solution, vectors=bool(args.vectors), **given(args, "count", "solver", "problem")
    )
    if args.vectors:
        np.save(buffer := io.BytesIO(), np.asarray(spectrum.vectors))
        with job() as world:
            on_leader(world, lambda: write_atomically(args.vectors, buffer.getvalue()))
    is_orbit = solution.kind == ORBIT
    if args.json:
        multipliers = _multipliers(spectrum) if is_orbit else {}
        return print_json({**spectrum_as_json(spectrum), **multipliers, "error": spectrum.error})
    _print_spectrum(spectrum, is_orbit)
    if spectrum.within:
        print(f"\nwithin the subspace {' and '.join(solution.settings['subspace'])}:")
        _print_spectrum(spectrum.within, is_orbit)


def _multipliers(spectrum: Spectrum) -> dict[str, list[float]]:
    values = spectrum.multipliers
    return {"multipliers_real": values.real.tolist(), "multipliers_imag": values.imag.tolist()}


def _print_spectrum(spectrum: Spectrum, is_orbit: bool) -> None:
    columns = {"exponents": spectrum.exponents, "frequencies": spectrum.values.imag}
    numbers = [*columns.values(), *(_multipliers(spectrum).values() if is_orbit else ())]
    header = [*columns, *(_multipliers(spectrum) if is_orbit else ()), "error", ""]
    undecided = np.where(np.abs(spectrum.exponents) <= spectrum.errors, "undecided", "")
    notes = np.where(spectrum.marginal, "marginal", undecided)
    rows = [
        [*(f"{number + 0.0:.7g}" for number in row), f"{error:.0e}", note]
        for *row, error, note in zip(*numbers, spectrum.errors, notes)
    ]
    rows += [[bound_as_text(top), *["-"] * len(numbers), "bound"] for top in spectrum.bounds]
    print_table([header, *rows], text_columns=(-1,))
    names = ["unstable_dimension", *["undecided"] * bool(spectrum.undecided), "total_instability"]
    names += [*["dimension"] * bool(np.isfinite(spectrum.dimension)), "error"]
    print(", ".join(f"{name.replace('_', ' ')} {getattr(spectrum, name):.6g}" for name in names))
    if spectrum.edge is not None:
        print(f"the exponents of ever shorter waves accumulate at {spectrum.edge:.7g}")
    if spectrum.family:
        print(f"it lies in a {spectrum.family}-parameter family, as when a quantity is conserved")
