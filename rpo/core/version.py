"""The version of rpo, which every stored solution records."""

VERSION = "0.1.0"
