"""Run files, and the tables that they produced. Installed as `rpo_runs`."""
