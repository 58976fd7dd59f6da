"""SNES, KSP and the preconditioners that solve the moving-frame system."""

from rpo.parallel.petsc import import_unstarted

import_unstarted()
