"""The vector field, and the integration of states and tangents in time."""
