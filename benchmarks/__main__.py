import sys
import tempfile
from importlib import import_module
from pathlib import Path

from rpo.core import blas, threads
from rpo.core.errors import unknown

PARTS = (
    "release",
    "products",
    "minpack",
    "searching",
    "solvers",
    "orbithunter_race",
    "conatus_race",
    "catalogues",
)
# These take up to an hour each, and run only if they are named.
LONG_PARTS = ("scaling", "reach", "fluids")
# With `--try-out`, these compare the settings of their baseline.
RACES = ("minpack", "orbithunter_race", "conatus_race")


def main(chosen: list[str]) -> None:
    threads.default_to_one()
    blas.name_kernels()
    tries_out, chosen = "--try-out" in chosen, [name for name in chosen if name != "--try-out"]
    usual, known = (RACES, RACES) if tries_out else (PARTS, PARTS + LONG_PARTS)
    for name in chosen:
        if name not in known:
            sys.exit(str(unknown("benchmark", name, known)))
    for name in chosen or usual:
        print(f"\n== {name}", flush=True)
        part = import_module(f"benchmarks.{name}")
        with tempfile.TemporaryDirectory() as folder:
            if tries_out:
                part.try_out()
            else:
                part.run(Path(folder))


main(sys.argv[1:])
