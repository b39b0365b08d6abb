#!/bin/bash
# An enumeration that outlasts its time limit. Two minutes before the limit it saves and goes back into the queue.
# After a pre-emption or a dead node, SLURM itself requeues it.

# ---- Edit this block. Options before the script's name, and arguments after it, take its place.
#SBATCH --job-name=long
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
VENV=${VENV:-.venv}
MPI=${MPI:-pmi2}  # pmi2 for MPICH, pmix for Open MPI
(( $# )) || set -- la-ozone --response ozone --quadratic \
    --columns month,pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility
# ----

srun --mpi="$MPI" "$VENV/bin/mpibvs" exact --checkpoint "long-$SLURM_JOB_ID.ckpt" --out long.nc "$@"
status=$?
if (( status == 75 )); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
