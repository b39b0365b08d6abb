"""The Python front: the functions and the result classes of `mpibvs`."""
