"""Methods that need no matrix, and carry a few perturbations by time steps."""
