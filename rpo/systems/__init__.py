"""The moving-frame system F = 0, with its borders and its Jacobian."""
