"""Relative periodic orbits of differential equations with continuous symmetries.

The names below are the whole public API. They load on first use, so that reading a catalogue
starts neither PETSc nor MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rpo.model.declaration import Discrete as Discrete
    from rpo.model.declaration import Equation as Equation
    from rpo.model.declaration import Rotation as Rotation
    from rpo.model.declaration import Scales as Scales
    from rpo.model.declaration import Translation as Translation

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ["InputError", "NotFound"],
    "model.declaration": [
        "Discrete",
        "Equation",
        "Rotation",
        "Scales",
        "Translation",
        "complex_fields",
        "coordinates",
        "integral",
        "real_fields",
    ],
    "model.problem": ["Problem"],
    "storage.catalogue": ["Catalogue"],
    "storage.files": ["load"],
    "storage.solution": ["Solution"],
    "workflows.aim": ["solve"],
    "workflows.refine": ["refine"],
    "workflows.search": ["search"],
    "workflows.verify": ["floquet", "verify"],
    "workflows.export": ["export_table"],
    "workflows.rebuild": ["import_table", "published"],
    "workflows.lyapunov": ["lyapunov"],
    "workflows.average": ["average"],
    "workflows.continuation": ["follow"],
    "analysis.check": ["check"],
    "plots.figures": ["animate", "plot"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'rpo' has no attribute {name!r}")
    return getattr(import_module(f"rpo.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
