#!/bin/bash
# One enumeration as a job array, numbered from 0, and a merge that waits for it. If the merge names missing
# shards, submit those again with --array: each resumes from its checkpoint.

# ---- Edit this block. Options before the script's name, and arguments after it, take its place.
#SBATCH --job-name=array
#SBATCH --array=0-15
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
SHARDS=${SHARDS:-16}  # as many as the whole array has
VENV=${VENV:-.venv}
MPI=${MPI:-pmi2}  # pmi2 for MPICH, pmix for Open MPI
(( $# )) || set -- la-ozone --response ozone --quadratic \
    --columns month,pressure_height,wind,humidity,temp_sandburg,inversion_height,pressure_gradient,visibility
# ----

mkdir -p shards
if (( SLURM_ARRAY_TASK_ID == SLURM_ARRAY_TASK_MIN && ${SLURM_RESTART_COUNT:-0} == 0 )); then
    sbatch --job-name=merge --dependency="afterany:$SLURM_ARRAY_JOB_ID" --ntasks=1 --mem-per-cpu=1G --time=00:10:00 \
        --partition="$SLURM_JOB_PARTITION" ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"} \
        --wrap="'$VENV/bin/mpibvs' merge shards/*.nc --out array.nc"
fi
part=shards/$SLURM_ARRAY_TASK_ID
srun --mpi="$MPI" "$VENV/bin/mpibvs" exact --shard "$SLURM_ARRAY_TASK_ID/$SHARDS" \
    --checkpoint "$part.ckpt" --out "$part.nc" "$@"
