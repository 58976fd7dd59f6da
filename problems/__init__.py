"""The equations that ship with rpo, one file each. Installed as `rpo_problems`."""
