"""The classes and operators with which a user writes an equation."""
