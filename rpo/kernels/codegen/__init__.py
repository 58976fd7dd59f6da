"""Generate C for an equation's pointwise term, and compile it."""
