"""A table and terms to a `Design`: which rows and candidates, and the numbers that the engines need."""
