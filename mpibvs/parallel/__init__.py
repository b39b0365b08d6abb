"""The only importer of mpi4py: launch, scatter, reduce, progress and checkpoints."""
