"""The orbit of Kolmogorov flow at Re=40 with T=60.8, from the Lasagna group's Floquet.jl.

Its state is not ours to ship. Set RPO_LONG_ORBIT to a file that `--guess` can read, or to a CSV
file with the columns kx, ky, re and im: the vorticity's Fourier coefficients in one half-plane.
"""

import csv
import os
from pathlib import Path

import numpy as np

PERIOD = 60.804
EXPONENTS = (0.123719, 0.090911, 0.072826, 0.024064)
POINTS = 64


def command(folder: Path) -> tuple[object, ...] | None:
    """The arguments of rpo that solve it, or None if its state is not at hand."""
    if not (name := os.environ.get("RPO_LONG_ORBIT")):
        return None
    guess = Path(name).absolute()
    if guess.suffix == ".csv":
        vorticity, guess = _on_grid(guess), folder / "long_orbit.npy"
        np.save(guess, vorticity)
    return "solve", "kolmogorov", "--period", PERIOD, "--guess", guess


def _on_grid(table: Path) -> np.ndarray:
    lines = (line for line in table.read_text("utf-8").splitlines() if not line.startswith("#"))
    spectrum = np.zeros((POINTS, POINTS), complex)
    for row in csv.DictReader(lines):
        spectrum[int(row["kx"]), int(row["ky"])] = complex(float(row["re"]), float(row["im"]))
    return 2 * np.fft.ifft2(spectrum, norm="forward").real
