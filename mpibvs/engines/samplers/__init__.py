"""One file a method: a seed to a replicate."""
