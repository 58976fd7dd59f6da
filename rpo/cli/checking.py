"""Commands that examine stored solutions with their equation at hand."""

import io
import logging
import math
from argparse import Namespace
from dataclasses import replace
from itertools import compress

import numpy as np
from mpi4py import MPI

import rpo
from rpo.api.verify import Verdict, verdict_on
from rpo.cli.parser import given
from rpo.cli.render import print_json, print_table, spectrum_as_json
from rpo.core.errors import InputError
from rpo.io.atomic import write_atomically
from rpo.io.catalogue.catalogue import Catalogue, solutions_at
from rpo.io.display import bound_as_text
from rpo.io.inputs import one_solution, require_folder_of
from rpo.io.solution import ORBIT, Held, Solution
from rpo.parallel.job import Comm, job, on_leader
from rpo.parallel.large import is_large
from rpo.stability.spectrum import Spectrum


def verify(args: Namespace) -> int:
    """`rpo verify`. The ranks take the small solutions in turn, and each large one together."""
    with job() as world:
        catalogue = on_leader(world, lambda: Catalogue(args.path) if args.path.is_dir() else None)
        solutions = solutions_at(args.path) if catalogue is None else list(catalogue)
        total = len(solutions) + len(catalogue.damaged if catalogue is not None else ())
        if not total:
            raise InputError(f"there is nothing to verify: {args.path} holds no solution")
        together = [world.size > 1 and is_large(math.prod(s.resolution)) for s in solutions]
        small = [s for s, is_shared in zip(solutions, together) if not is_shared]
        verdicts = world.allreduce(_verdicts(args, small[world.rank :: world.size], MPI.COMM_SELF))
        verdicts += _verdicts(args, list(compress(solutions, together)), world)
    rows = [
        [
            name,
            f"{verdict.residual:.1e}",
            f"{verdict.closure:.1e}",
            "; ".join(verdict.faults)
            or "ok" + f", spectrum replaced: {verdict.corrected}" * bool(verdict.corrected),
        ]
        for name, verdict in sorted(verdicts, key=lambda pair: pair[0])
    ]
    print_table([["file", "residual", "closure", "verdict"], *rows], text_columns=(0, -1))
    passed = sum(bool(verdict) for _, verdict in verdicts)
    print(f"{passed} of {total} verified")
    return int(passed < total)


def _verdicts(args: Namespace, solutions: list[Solution], comm: Comm) -> list[tuple[str, Verdict]]:
    """Each file's name and verdict. One whose coefficients cannot be read is named and skipped."""
    verdicts = []
    for solution in solutions:
        try:
            held = replace(solution, load_loop=Held(solution.loop_among(comm)))
        except InputError as error:
            if not args.path.is_dir():
                raise
            if comm.rank == 0:
                logging.getLogger("rpo").warning("skipped: %s", error)
        else:
            assert solution.file
            verdicts.append((solution.file.name, verdict_on(held, args.problem, args.update, comm)))
    return verdicts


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
    if spectrum.family:
        print(f"it lies in a {spectrum.family}-parameter family, as when a quantity is conserved")
