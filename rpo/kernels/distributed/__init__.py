"""The back end of the nonlinear operator for a state that several ranks share."""
