"""Approximate inverses of the Jacobian, for GMRES."""
