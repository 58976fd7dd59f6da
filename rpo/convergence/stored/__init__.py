"""Refine, verify or analyse a solution that has been stored."""
