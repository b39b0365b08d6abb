"""From what the user asks for, and a survey of the table, to the response, the terms and the rows.

specify                                  the steps in order, which give a `Specification`
candidates                               the terms that the user names, or takes by naming none
left_out                                 the columns that make no candidate, and why
coding                                   numbers or factors, contrasts, squares and products
rows, subset, frequencies, empty_rows    the rows that are used, and how often each counts
"""
