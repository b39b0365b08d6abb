"""A contiguous range of model indices to a `Tally`."""
