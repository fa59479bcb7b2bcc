#!/bin/bash
#PBS -N popas
#PBS -l select=1:ncpus=4:mpiprocs=4:ompthreads=1
#PBS -l place=scatter
#PBS -l walltime=01:00:00
#PBS -r y
#PBS -j oe

# A popas search on MPI ranks: the first manages, and the others evaluate.
# Submit it with `qsub SCRIPT`. It goes on from its bank, job after job, until it has finished.
# For that, a Python script must pass `bank=` to minimize and end with `sys.exit(result.exit_code)`.
# shellcheck disable=SC1090,SC1091,SC1112,SC1003,SC2016,SC2054,SC2088

trap '' USR1  # an early warning must not end this script
script=$(realpath "$0")
end=$(($(date +%s) + 3600))  # the time limit, in case the scheduler does not tell
cd "$PBS_O_WORKDIR" || exit
submitted_from=$PWD
# Load modules and activate the virtual environment here.

search=(python optimize.py)
export OMP_NUM_THREADS=1
search=(mpiexec -n "$(grep -c . "$PBS_NODEFILE")" "${search[@]}")

# The supervisor queues the next job, warns the search before the time limit, and ends the chain when it should.
exec python -m popas.cluster.supervisor --scheduler pbs --script "$script" --folder "$submitted_from" \
    --end "$end" --warn 300 --max-jobs 500 --max-idle-jobs 4 -- "${search[@]}"
