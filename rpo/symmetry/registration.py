from rpo.symmetry.alignment import align as register  # SHIM  # noqa: F401
