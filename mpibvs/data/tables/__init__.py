"""A file, or a table in memory, to named columns of numbers or text.

opening        opens the data as a `RawTable`, through `formats` or `frames`
cells          reads its cells as numbers, levels or missing values
survey         makes a first pass, to learn what each column holds
complete_rows  gives the complete cases in blocks, from which the design is built
matrix         takes the place of that last step for a wide table
"""
