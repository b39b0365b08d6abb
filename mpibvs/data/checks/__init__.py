"""Checks on a table's columns, made while it is read.

columns           refusals of a column that cannot serve in its role
readings          notes on how a column was read, where the user may have meant otherwise
category_codes    numbers that may be codes of categories
outliers          values far outside the rest of their column
weights           precision weights that may be frequencies or survey weights
group_intercepts  what can take the place of a random intercept
whole_numbers     whether a calculated number is a count
"""
