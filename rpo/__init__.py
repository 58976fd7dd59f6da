"""Relative periodic orbits of differential equations with continuous symmetries.

The names below are the whole public API. They load on first use, so that reading a catalogue
starts neither PETSc nor MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from rpo.core.version import VERSION

__version__ = VERSION

_EXPORTS = {
    "core.errors": ["InputError", "NotFound"],
    "equation.language.declaration": [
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
    "equation.language.operators": ["integral", "inverse_laplacian", "laplacian", "multiplier"],
    "equation.problem": ["Problem"],
    "survey.consistency": ["check"],
    "io.catalogue.catalogue": ["Catalogue"],
    "io.tables.export": ["export_table"],
    "io.hdf5.solution_file": ["load"],
    "io.solution": ["Solution"],
    "api.solve": ["solve"],
    "api.tables": ["import_table", "published"],
    "api.refine": ["refine"],
    "api.verify": ["verify"],
    "api.floquet": ["floquet"],
    "api.search": ["search"],
    "api.follow": ["follow"],
    "api.average": ["average"],
    "api.lyapunov": ["lyapunov"],
    "plots.figures": ["animate", "plot"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:  # editors and type checkers see the real names, and no others
    from rpo.api.average import average as average
    from rpo.api.floquet import floquet as floquet
    from rpo.api.follow import follow as follow
    from rpo.api.lyapunov import lyapunov as lyapunov
    from rpo.api.refine import refine as refine
    from rpo.api.search import search as search
    from rpo.api.solve import solve as solve
    from rpo.api.tables import import_table as import_table
    from rpo.api.tables import published as published
    from rpo.api.verify import verify as verify
    from rpo.core.errors import InputError as InputError
    from rpo.core.errors import NotFound as NotFound
    from rpo.equation.language.declaration import Discrete as Discrete
    from rpo.equation.language.declaration import Equation as Equation
    from rpo.equation.language.declaration import Offset as Offset
    from rpo.equation.language.declaration import Rotation as Rotation
    from rpo.equation.language.declaration import Scales as Scales
    from rpo.equation.language.declaration import Translation as Translation
    from rpo.equation.language.declaration import Walls as Walls
    from rpo.equation.language.declaration import complex_fields as complex_fields
    from rpo.equation.language.declaration import coordinates as coordinates
    from rpo.equation.language.declaration import real_fields as real_fields
    from rpo.equation.language.declaration import time as time
    from rpo.equation.language.operators import integral as integral
    from rpo.equation.language.operators import inverse_laplacian as inverse_laplacian
    from rpo.equation.language.operators import laplacian as laplacian
    from rpo.equation.language.operators import multiplier as multiplier
    from rpo.equation.problem import Problem as Problem
    from rpo.io.catalogue.catalogue import Catalogue as Catalogue
    from rpo.io.hdf5.solution_file import load as load
    from rpo.io.solution import Solution as Solution
    from rpo.io.tables.export import export_table as export_table
    from rpo.plots.figures import animate as animate
    from rpo.plots.figures import plot as plot
    from rpo.survey.consistency import check as check

else:
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'rpo' has no attribute {name!r}")
        return getattr(import_module(f"rpo.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
