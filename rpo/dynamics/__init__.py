"""Layer 3: the moving-frame system and, beside it, time integration."""
