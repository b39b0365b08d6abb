"""A result's tables, and their forms as data frames, CSV and LaTeX."""
