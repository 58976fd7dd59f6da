"""Read a state or a trajectory from a user's file."""
