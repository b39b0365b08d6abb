"""Text to terms, and terms to columns of numbers.

formula, term_lists  the user's text to terms, each a product of variables
expressions          the text of one variable, such as log(a + 1), to a tree that `transforms` evaluates
variables            variables and terms to columns of the design matrix
recipe               all of that as JSON, so that a stored result can treat new rows alike
"""
