"""Communicators, and how a loop is distributed over a mesh of ranks."""
