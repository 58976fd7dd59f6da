"""What is computed of a converged loop to make it a `Solution`."""
