"""Put a corrected spectrum into a solution's file, and leave all else in it as it is."""

import shutil
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from rpo.core.errors import InputError
from rpo.io.atomic import write_atomically
from rpo.io.catalogue.journal import Journal, JournalEntry
from rpo.io.hdf5 import coefficients, files
from rpo.io.solution import Solution
from rpo.stability.spectrum import Spectrum

# The attributes of the first spectrum that was replaced stay in the file, under this prefix.
SUPERSEDED = "superseded_"


def store_spectrum(solution: Solution, spectrum: Spectrum) -> None:
    """Replace the file by a copy with this spectrum, in one step.

    Raises:
        InputError: The solution has no file, or another job has since replaced it.
    """
    if solution.file is None:
        raise InputError(f"{solution} is not stored, so there is no file to update")
    path = solution.file.resolve()
    journal = Journal(path.parent / ".rpo")
    with ExitStack() as stack:
        if shared := journal.folder.is_dir():
            stack.enter_context(journal.locked())
        present = files.read_summary(path)
        if (present.resolution, present.residual) != (solution.resolution, solution.residual):
            raise InputError(f"{solution.file} has changed since it was read; verify it again")
        mode = path.stat().st_mode
        if shared:
            journal.append(JournalEntry("stored", path.name, 1))
        write_atomically(path, partial(_copy_with, spectrum, path))
        path.chmod(mode)


def _copy_with(spectrum: Spectrum, original: Path, copy: Path) -> None:
    shutil.copyfile(original, copy)
    with coefficients.writable(copy, "r+") as file:
        keep = not any(name.startswith(SUPERSEDED) for name in file.attrs)
        for name in [name for name in file.attrs if name.startswith("floquet_")]:
            if keep:
                file.attrs[SUPERSEDED + name] = file.attrs[name]
            del file.attrs[name]
        files.write_spectrum(file, "floquet", spectrum)
