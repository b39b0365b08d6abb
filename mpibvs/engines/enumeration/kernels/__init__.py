"""The vector kernels, each of which weighs a whole subtree of models."""
