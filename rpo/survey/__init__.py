"""Check an equation, and estimate its scales from trial trajectories."""
