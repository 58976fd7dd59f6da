"""A folder of distinct solutions, which several jobs may share."""
