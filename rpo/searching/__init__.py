"""The search for solutions: one loop, with sources of guesses, a goal and a stopping rule."""
