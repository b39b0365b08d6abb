"""A table and terms to a `Design`: which rows and candidates, and the numbers that the engines need.

request, response  what the user asks for, and what the likelihood decides about the response
specification/     the request made definite for one table: its terms, their coding, and the rows
learning           what the terms must learn from all the rows, such as levels and knots
main_pass          the pass that encodes the rows, sums their cross-products and checks them
layout             the columns of the design matrix that stay, and the terms that they make
build              those steps in order, which give a `Design`
new_rows           rows to predict, encoded as the fitted ones were
"""
