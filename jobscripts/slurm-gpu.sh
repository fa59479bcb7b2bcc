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
# Submit it with sbatch. When time runs short it stops gently, and goes on from its bank in a new job.
# For that, a Python script must pass `bank=` to minimize and end with `sys.exit(result.exit_code)`.
# shellcheck disable=SC1090,SC1091,SC1112,SC1003,SC2016,SC2088

# Load modules and activate the virtual environment here.

search=(python optimize.py)
max_requeues=20

# SIGUSR1 is passed on: running evaluations finish, and no more start. SIGTERM reaches the search by itself.
warned=
cancelled=
"${search[@]}" &
pid=$!
trap 'warned=1; kill -USR1 "$pid" 2>/dev/null' USR1
trap 'cancelled=1' TERM
# A signal would end `wait` early, and can make it lose the status.
while kill -0 "$pid" 2>/dev/null; do sleep 0.3; done
wait "$pid"
status=$?

# The warning kills a script that is still starting, or already past its search; that too is a matter of time.
if [[ $warned ]] && ((status == 128 + $(kill -l USR1))); then
    status=75
fi

# Status 75 means "run me again". A job that someone cancelled stays cancelled.
requeues=${SLURM_RESTART_COUNT:-0}
if ((status != 75)) || [[ $cancelled ]]; then
    exit "$status"
elif ((requeues >= max_requeues)); then
    echo "The search is not finished after $requeues requeues; submit this script again to go on." >&2
elif squeue -h -j "$SLURM_JOB_ID" -o '%A %T' | grep -x "$SLURM_JOB_ID RUNNING" >/dev/null; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
