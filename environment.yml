# For macOS, and for machines without root. Tried on Linux only: see docs/installing.md.
#   conda env create -f environment.yml && conda activate rpo && make demo
name: rpo
channels: [conda-forge, nodefaults]
dependencies:
  - python>=3.11
  - c-compiler
  - fftw
  - cffi
  - h5py
  - make
  - matplotlib-base
  - mpi4py
  - mpi4py-fft
  - numpy
  - openmpi
  - petsc=*=real*
  - petsc4py>=3.18
  - pillow
  - pip
  - scipy
  - sympy
  - threadpoolctl
