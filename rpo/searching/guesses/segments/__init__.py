"""Find the segments of a trajectory that nearly close, rank them, and make loops of them."""
