"""The methods that compute a spectrum at one resolution."""
