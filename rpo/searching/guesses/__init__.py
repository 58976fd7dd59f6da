"""The sources of guesses. `source` defines what a source is, and `select` lists them."""
