"""Relative periodic orbits of differential equations with continuous symmetries.

The names below are the whole public API. They load on first use, so that reading a catalogue
starts neither PETSc nor MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from rpo.runtime.version import VERSION

__version__ = VERSION

_EXPORTS = {
    "runtime.errors": ["InputError", "NotFound"],
    "equation.declaration": [
        "Discrete",
        "Equation",
        "Offset",
        "Rotation",
        "Scales",
        "Translation",
        "Walls",
        "complex_fields",
        "coordinates",
        "real_fields",
        "time",
    ],
    "equation.operators": ["integral", "inverse_laplacian", "laplacian", "multiplier"],
    "equation.problem": ["Problem"],
    "flow.check": ["check"],
    "storage.catalogue": ["Catalogue"],
    "storage.export": ["export_table"],
    "storage.files": ["load"],
    "storage.solution": ["Solution"],
    "solving.solve": ["solve"],
    "solving.rebuild": ["import_table", "published"],
    "solving.refine": ["refine"],
    "solving.verify": ["floquet", "verify"],
    "searching.search": ["search"],
    "continuation.branch": ["follow"],
    "statistics.average": ["average"],
    "statistics.lyapunov": ["lyapunov"],
    "plots.figures": ["animate", "plot"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:  # editors and type checkers see the real names, and no others
    from rpo.continuation.branch import follow as follow
    from rpo.equation.declaration import Discrete as Discrete
    from rpo.equation.declaration import Equation as Equation
    from rpo.equation.declaration import Offset as Offset
    from rpo.equation.declaration import Rotation as Rotation
    from rpo.equation.declaration import Scales as Scales
    from rpo.equation.declaration import Translation as Translation
    from rpo.equation.declaration import Walls as Walls
    from rpo.equation.declaration import complex_fields as complex_fields
    from rpo.equation.declaration import coordinates as coordinates
    from rpo.equation.declaration import real_fields as real_fields
    from rpo.equation.declaration import time as time
    from rpo.equation.operators import integral as integral
    from rpo.equation.operators import inverse_laplacian as inverse_laplacian
    from rpo.equation.operators import laplacian as laplacian
    from rpo.equation.operators import multiplier as multiplier
    from rpo.equation.problem import Problem as Problem
    from rpo.flow.check import check as check
    from rpo.plots.figures import animate as animate
    from rpo.plots.figures import plot as plot
    from rpo.runtime.errors import InputError as InputError
    from rpo.runtime.errors import NotFound as NotFound
    from rpo.searching.search import search as search
    from rpo.solving.rebuild import import_table as import_table
    from rpo.solving.rebuild import published as published
    from rpo.solving.refine import refine as refine
    from rpo.solving.solve import solve as solve
    from rpo.solving.verify import floquet as floquet
    from rpo.solving.verify import verify as verify
    from rpo.statistics.average import average as average
    from rpo.statistics.lyapunov import lyapunov as lyapunov
    from rpo.storage.catalogue import Catalogue as Catalogue
    from rpo.storage.export import export_table as export_table
    from rpo.storage.files import load as load
    from rpo.storage.solution import Solution as Solution

else:
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'rpo' has no attribute {name!r}")
        return getattr(import_module(f"rpo.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
