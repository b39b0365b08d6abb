"""Runs any job on one process or many. It is the only importer of mpi4py, and knows no statistics.

A rank is one of the processes of an MPI run, and rank 0 leads. `placement.py` chooses where a job runs, `driver.py`
runs it there, and `team.py` holds the ways in which ranks talk.
"""
