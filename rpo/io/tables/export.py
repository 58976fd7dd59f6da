"""Write solutions as a compact table."""

from pathlib import Path

from rpo.core.errors import InputError
from rpo.io.inputs import PathLike, Solutions, as_solutions, readable, require_folder_of
from rpo.io.tables.compare import ids_like
from rpo.io.tables.table import write_table


def export_table(
    solutions: Solutions, output: PathLike, *, ids_from: PathLike | None = None
) -> None:
    """Write solutions as a CSV table, from which `import_table` rebuilds them.

    A row takes a few hundred bytes for a small problem. docs/formats.md describes the columns.

    Args:
        solutions: A solution, several, or the path of a file or a catalogue.
        output: The file to write. It is replaced whole, or not at all.
        ids_from: An earlier table, whose ids are kept for the solutions that it has.

    Raises:
        InputError: There is no solution, or `output` cannot be written.

    Example:
        >>> orbit = rpo.solve("ks", period=16.3148, drift=[2.8634])
        >>> rpo.export_table(orbit, "table.csv")
    """
    if not (chosen := list(readable(as_solutions(solutions)))):
        raise InputError("there is nothing to export: the catalogue is empty")
    if Path(output).suffix.lower() in (".h5", ".hdf5"):
        raise InputError(f"{output} names an HDF5 file, but a table is CSV")
    require_folder_of(output)
    ids = range(1, len(chosen) + 1) if ids_from is None else ids_like(chosen, Path(ids_from))
    write_table(Path(output), chosen, ids)
