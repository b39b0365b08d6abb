#!/bin/bash
# The proven top models by branch and bound. Two minutes before the time is up it saves, and prints what it has
# found; submit it again to go on.

# ---- Edit this block. Options before the script's name, and arguments after it, take its place.
#SBATCH --job-name=best
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
VENV=${VENV:-.venv}
MPI=${MPI:-pmi2}  # pmi2 for MPICH, pmix for Open MPI
(( $# )) || set -- la-ozone --response ozone --quadratic \
    --columns month,day,weekday,pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility
# ----

srun --mpi="$MPI" "$VENV/bin/mpibvs" best --checkpoint best.ckpt --out best.nc "$@"
