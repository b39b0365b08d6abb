"""From a file or a data frame to a `Design`: reading tables, formulas, and the checks on the data."""
