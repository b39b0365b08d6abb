"""Checks of the assumptions behind a posterior. Each gives the text of a caution, or nothing, and changes no number."""
