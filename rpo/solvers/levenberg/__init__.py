"""The two Levenberg-Marquardt methods: on the normal equations, and on GMRES's Krylov space."""
