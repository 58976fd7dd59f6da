"""The symbolic analysis of an equation: its derivatives, linear part and symmetries."""
