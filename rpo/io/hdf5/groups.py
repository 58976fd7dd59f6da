"""The symmetry group of a solution, and the space on which it acts, in the solution's file."""

import json

import h5py

from rpo.domains.stored import describe_space, read_space
from rpo.io.hdf5.loops import COEFFICIENTS
from rpo.symmetry.affine import make_group
from rpo.symmetry.discrete import DiscreteMap
from rpo.symmetry.group import Group


def write_group(file: h5py.File, group: Group) -> None:
    """Add the group to a file that has its coefficients and the names of its generators."""
    file[COEFFICIENTS].attrs["space"] = json.dumps(describe_space(group.space))
    stored = file.create_group("symmetries")
    stored.update(matrices=group.matrices, shifts=group.shifts)
    if group.offsets is not None:
        stored["offsets"] = group.offsets
    discrete = stored.create_group("discrete")
    for number, (name, symmetry) in enumerate(group.discrete.items()):
        entry = discrete.create_group(str(number))
        entry.update(matrix=symmetry.matrix, rotation=symmetry.rotation, offset=symmetry.offset)
        entry.attrs.update(name=name, conjugates=int(symmetry.conjugates))


def read_group(file: h5py.File) -> Group:
    """The inverse of `write_group`."""
    space = read_space(json.loads(file[COEFFICIENTS].attrs["space"]))
    stored = file["symmetries"]
    discrete = {
        entry.attrs["name"]: DiscreteMap(
            entry["matrix"][()],
            bool(entry.attrs["conjugates"]),
            entry["rotation"][()],
            entry["offset"][()],
        )
        for entry in stored["discrete"].values()
    }
    names = tuple(json.loads(file.attrs["generators"]))
    offsets = stored["offsets"][()] if "offsets" in stored else None
    return make_group(space, names, stored["matrices"][()], stored["shifts"][()], discrete, offsets)
