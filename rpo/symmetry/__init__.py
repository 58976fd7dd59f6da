"""The symmetry group, its action on states, and the alignment of two states."""
