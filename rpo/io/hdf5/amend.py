"""Put a corrected spectrum into a solution's file, and leave all else in it as it is."""

import shutil
from pathlib import Path

from rpo.core.errors import InputError
from rpo.io.atomic import errors_naming, replacing
from rpo.io.catalogue.journal import Journal, JournalEntry
from rpo.io.hdf5.access import writing
from rpo.io.hdf5.solution_file import read_summary
from rpo.io.hdf5.spectra import PREFIX, write_spectrum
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
    path = solution.file  # if it is a link, the copy replaces the link and not what it points to
    journal = Journal(path.parent)
    if not journal.folder.is_dir():  # no other job writes here
        with replacing(path) as draft:
            _write_copy(solution, spectrum, path, draft)
        return
    with journal.draft() as draft, journal.locked(), errors_naming(path):
        _write_copy(solution, spectrum, path, draft)
        journal.append(JournalEntry("stored", path.name))
        draft.replace(path)


def _write_copy(solution: Solution, spectrum: Spectrum, original: Path, copy: Path) -> None:
    present = read_summary(original)
    if (present.resolution, present.residual) != (solution.resolution, solution.residual):
        raise InputError(f"{solution.file} has changed since it was read; verify it again")
    shutil.copyfile(original, copy)
    with writing(copy, "r+") as file:
        is_first_change = not any(name.startswith(SUPERSEDED) for name in file.attrs)
        for name in [name for name in file.attrs if name.startswith(f"{PREFIX}_")]:
            if is_first_change:
                file.attrs[SUPERSEDED + name] = file.attrs[name]
            del file.attrs[name]
        write_spectrum(file, spectrum)
    shutil.copymode(original, copy)
