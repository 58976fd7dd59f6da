"""Decompositions of a linearised equation into blocks, whose spectra make up the whole."""
