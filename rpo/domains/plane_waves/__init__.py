"""Plane waves as probes of a linearised equation, on the domains that have them."""
