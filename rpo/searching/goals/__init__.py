"""What a search may be for. Each module defines a goal, and runs the search for it."""
