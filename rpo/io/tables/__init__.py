"""Solutions as rows of CSV tables."""
