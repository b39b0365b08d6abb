"""A file, or a table in memory, to named columns of numbers or text."""
