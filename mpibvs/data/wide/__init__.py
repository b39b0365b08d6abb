"""Wide tables, which have too many candidates for their cross-products.

reading  from an open table to a matrix of its candidates, without the unfit ones
table    that matrix, and the `Design` of any few of its columns
"""
