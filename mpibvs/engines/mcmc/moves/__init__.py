"""The moves of a chain, one a file. `interface.py` says what a move is, and how to add one."""
