"""Searches for a solution with a known period, or with known means."""
