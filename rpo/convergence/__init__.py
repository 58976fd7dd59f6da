"""From a guess to a verified solution. Start reading at `steps`, which calls everything else."""
