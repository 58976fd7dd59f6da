import pytest
from petsc4py import PETSc

from rpo.solvers import diagnose_options


@pytest.fixture
def set_options():
    """Sets the PETSc options on a line, in place of those that it set before."""
    options = PETSc.Options()
    before = options.getAll()

    def set_to(line):
        for name in options.getAll().keys() - before:
            options.delValue(name)
        diagnose_options._inquiries.clear()
        options.insertString(line)

    yield set_to
    set_to("")
