"""Layer 8: pictures of solutions, catalogues and branches."""
