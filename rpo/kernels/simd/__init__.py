"""Kernels that transform several states at once, one in each SIMD lane."""
