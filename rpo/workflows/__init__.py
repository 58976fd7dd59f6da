"""Layer 7: the jobs that users run."""
