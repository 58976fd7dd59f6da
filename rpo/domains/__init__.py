"""The spatial domain, its bases, and the discretisation of fields on it."""
