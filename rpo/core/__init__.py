"""Errors, failures, deadlines, tolerances and Fourier series: what every other package uses."""
