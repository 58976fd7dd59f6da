"""Kernels that put a different state, time sample or grid row in each lane of a SIMD vector."""
