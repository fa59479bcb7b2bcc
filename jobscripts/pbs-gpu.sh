#!/bin/bash
#PBS -N popas
#PBS -l select=2:ncpus=16:mpiprocs=16:ompthreads=1:ngpus=4
#PBS -l place=scatter
#PBS -l walltime=01:00:00
#PBS -j oe

# A popas search that starts once and launches its own programs, each on its share of the nodes and GPUs.
# Submit it with qsub. When time runs short it stops gently, and goes on from its bank in a new job.
# For that, a Python script must pass `bank=` to minimize and end with `sys.exit(result.exit_code)`.
# shellcheck disable=SC1090,SC1091,SC1112,SC1003,SC2016,SC2088

script=$(realpath "$0")
cd "$PBS_O_WORKDIR" || exit
# Load modules and activate the virtual environment here.

search=(python optimize.py)
max_requeues=20
warn_after=3300  # seconds; keep it below the walltime

# SIGUSR1 is passed on: running evaluations finish, and no more start. SIGTERM reaches the search by itself.
warned=
cancelled=
"${search[@]}" &
pid=$!
trap 'warned=1; kill -USR1 "$pid" 2>/dev/null' USR1
trap 'cancelled=1' TERM
# PBS gives no warning of its own.
(while ((SECONDS < warn_after)); do sleep 1; done; kill -USR1 $$) </dev/null >/dev/null 2>&1 &
alarm=$!
# A signal would end `wait` early, and can make it lose the status.
while kill -0 "$pid" 2>/dev/null; do sleep 0.3; done
wait "$pid"
status=$?
kill "$alarm" 2>/dev/null

# The warning kills a script that is still starting, or already past its search; that too is a matter of time.
if [[ $warned ]] && ((status == 128 + $(kill -l USR1))); then
    status=75
fi

# Status 75 means "run me again". A job that someone cancelled stays cancelled.
requeues=${POPAS_REQUEUES:-0}
if ((status != 75)) || [[ $cancelled ]]; then
    exit "$status"
elif ((requeues >= max_requeues)); then
    echo "The search is not finished after $requeues requeues; submit this script again to go on." >&2
else
    cd "$PBS_O_WORKDIR" && qsub -W "depend=afterany:$PBS_JOBID" -v "POPAS_REQUEUES=$((requeues + 1))" "$script"
fi
exit "$status"
