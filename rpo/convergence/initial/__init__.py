"""Solve from states that come from outside: a user's guess, or the row of a table."""
