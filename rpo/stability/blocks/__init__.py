"""Decompositions of a linearised equation into independent blocks."""
