"""Layer 1: what a plug-in declares, and the group action."""
