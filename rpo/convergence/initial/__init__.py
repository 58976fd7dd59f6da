"""Turn given states into the loop that a solve starts from."""
