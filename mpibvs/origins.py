"""What `Design.source` holds where the data came from no file. Results store these values, so they never change."""

DATA_FRAME = "data frame"
STANDARD_INPUT = "standard input"
