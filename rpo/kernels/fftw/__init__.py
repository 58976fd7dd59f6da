"""Zero-padded Fourier transforms in double precision."""
