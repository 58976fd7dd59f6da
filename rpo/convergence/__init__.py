"""The steps from a guess to a verified solution."""
