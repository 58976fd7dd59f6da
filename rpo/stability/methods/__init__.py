"""The methods that the driver refines, and what they share."""
