"""Tables with too many candidates for their cross-products."""
