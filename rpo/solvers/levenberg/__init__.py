"""Levenberg-Marquardt on the normal equations, which solves roughly from a distant guess."""
