#!/bin/bash
# A template for a build on a cluster: sbatch docker/slurm.sh CONFIG MODEL. It has not been run.
#SBATCH --ntasks=18 --mem-per-cpu=4G --time=00:30:00 --requeue
set -euo pipefail

# Compile forms on each node's own disk.
export XDG_CACHE_HOME=${TMPDIR:-/tmp}
# pmi2 suits MPICH, and pmix Open MPI. With the wrong one each task would think itself alone;
# the build sees that, and stops.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit heston-rb build "$1" -o "$2"
