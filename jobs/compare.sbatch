#!/bin/bash
# The paper's comparison: ten replicates each of Gibbs, BAS and SSBM, one a rank.
# It measures them against exact.nc, from exact.sbatch, if that file is here.

# ---- Edit this block. Options before the script's name, and arguments after it, take its place.
#SBATCH --job-name=compare
#SBATCH --ntasks=30
#SBATCH --mem-per-cpu=1G
#SBATCH --time=00:10:00
VENV=${VENV:-.venv}
MPI=${MPI:-pmi2}  # pmi2 for MPICH, pmix for Open MPI
(( $# )) || set -- la-ozone --response ozone --quadratic \
    --columns pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility
# ----

[[ -e exact.nc ]] && set -- --exact exact.nc "$@"
srun --mpi="$MPI" "$VENV/bin/mpibvs" compare --out compare.nc "$@"
