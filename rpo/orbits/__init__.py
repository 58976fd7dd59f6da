"""The loop that represents an orbit, with its least period, isotropy and identity."""
