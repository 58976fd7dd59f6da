"""Where an equation comes from.

`python_file` runs a file that the user has named. `record` and `interpreter` read what may have
come from anyone, and so they run none of it.
"""
