#!/bin/bash
#SBATCH --job-name=popas
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --gres=gpu:4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# A popas search that starts once and launches its own programs, each on its share of the nodes and GPUs.
# Submit it with `sbatch SCRIPT`. It goes on from its bank, job after job, until it has finished.
# For that, a Python script must pass `bank=` to minimize and end with `sys.exit(result.exit_code)`.
# shellcheck disable=SC1090,SC1091,SC1112,SC1003,SC2016,SC2054,SC2088

trap '' USR1  # an early warning must not end this script
script=$(realpath "$0")
end=$(($(date +%s) + 3600))  # the time limit, in case the scheduler does not tell
submitted_from=$PWD
# Load modules and activate the virtual environment here.

search=(python optimize.py)

# The supervisor queues the next job, warns the search before the time limit, and ends the chain when it should.
trap '' TERM  # until it is there to take it
exec python -m popas.cluster.supervisor --scheduler slurm --script "$script" --folder "$submitted_from" \
    --end "$end" --warn 300 --max-jobs 500 --max-idle-jobs 4 -- "${search[@]}"
