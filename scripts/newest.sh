#!/usr/bin/env bash
# Run the tests on the newest PETSc, petsc4py, mpi4py-fft and NumPy from PyPI.
set -euo pipefail
cd "$(dirname "$0")/.."
PYTHON=${PYTHON:-python3}
VENV=${VENV:-.venv-newest}
source scripts/system.sh

install_debian gcc g++ make libopenmpi-dev openmpi-bin libopenblas-dev libfftw3-dev python3-dev python3-venv
export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-x=0 --with-debugging=0 COPTFLAGS=-O2"
[ -d "$VENV" ] || "$PYTHON" -m venv "$VENV"
pip=("$VENV/bin/python" -m pip install --quiet --upgrade)
"${pip[@]}" pip setuptools wheel numpy mpi4py
"${pip[@]}" petsc
"${pip[@]}" --upgrade-strategy eager --editable ".[dev]"
"$VENV/bin/python" -m rpo doctor
"$VENV/bin/python" -m pytest -n 2 --dist worksteal
