"""Layer 2: dealiased transforms and compiled pointwise kernels, serial or distributed."""
