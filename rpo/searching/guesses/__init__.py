"""The sources of a search's guesses."""
