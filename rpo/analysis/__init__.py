"""Layer 5: what can be said about one solution or one problem."""
