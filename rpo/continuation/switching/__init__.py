"""Leave a bifurcation along a new branch."""
