"""Each function here draws one figure of a result on an empty `Plot`."""
