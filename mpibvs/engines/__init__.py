"""The computations over models: enumeration, sampling and search."""
