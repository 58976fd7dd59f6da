"""A Floquet spectrum as attributes of a solution's file."""

import h5py
import numpy as np

from rpo.core.arrays import Array
from rpo.io.hdf5.access import attribute, has_attribute
from rpo.stability.spectrum import Spectrum

PREFIX = "floquet"


def write_spectrum(file: h5py.File, spectrum: Spectrum, prefix: str = PREFIX) -> None:
    """Add the spectrum, and the one within a subspace if it has one."""
    parts = {
        "exponents": spectrum.values.astype(complex),
        "marginal": spectrum.marginal.astype(np.int8),
        "error": spectrum.error,
        "errors": spectrum.errors,
        "bounds": spectrum.bounds,
        "family": spectrum.family,
    }
    if spectrum.edge is not None:
        parts["edge"] = spectrum.edge
    file.attrs.update({f"{prefix}_{name}": value for name, value in parts.items()})
    if spectrum.within:
        write_spectrum(file, spectrum.within, f"{prefix}_within")


def read_spectrum(file: h5py.File, period: float, prefix: str = PREFIX) -> Spectrum:
    """The inverse of `write_spectrum`."""

    def read(name: str, kind: type) -> Array:
        return np.asarray(attribute(file, f"{prefix}_{name}", kind))

    values, marginal = read("exponents", complex), read("marginal", int).astype(bool)
    error = float(read("error", float))
    if not has_attribute(file, f"{prefix}_errors"):  # format 1 has one error for all values
        return Spectrum(values, marginal, error, period)
    has_subspace = has_attribute(file, f"{prefix}_within_error")
    return Spectrum(
        values,
        marginal,
        error,
        period,
        errors=read("errors", float),
        bounds=read("bounds", float),
        family=int(read("family", int)),
        edge=float(read("edge", float)) if has_attribute(file, f"{prefix}_edge") else None,
        within=read_spectrum(file, period, f"{prefix}_within") if has_subspace else None,
    )
