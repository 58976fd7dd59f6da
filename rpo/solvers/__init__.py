"""Layer 4: PETSc objects that solve the moving-frame system."""
