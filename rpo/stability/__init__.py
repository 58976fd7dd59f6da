"""Floquet spectra of orbits, and eigenvalues of steady states.

`floquet` is the entry point. `driver` selects one of the `methods`, and refines it until two
computations agree. `blocks` splits the linearised equation into parts that are solved apart.
"""
