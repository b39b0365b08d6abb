#!/bin/bash
# The paper's enumeration: all 2^35 models of seven weather variables, on 150 ranks.

# ---- Edit this block. Options before the script's name, and arguments after it, take its place.
#SBATCH --job-name=exact
#SBATCH --ntasks=150
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:10:00
VENV=${VENV:-.venv}
MPI=${MPI:-pmi2}  # pmi2 for MPICH, pmix for Open MPI
(( $# )) || set -- la-ozone --response ozone --quadratic \
    --columns pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility
# ----

srun --mpi="$MPI" "$VENV/bin/mpibvs" exact --out exact.nc "$@"
