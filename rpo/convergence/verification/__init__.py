"""The checks that a verified solution has passed."""
