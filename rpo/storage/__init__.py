"""Layer 6: solution files, catalogues and tables."""
