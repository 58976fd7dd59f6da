"""Detect and locate bifurcations and the ends of branches."""
