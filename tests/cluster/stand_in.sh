#!/bin/bash
# PBS, LSF and Flux have no server here. Under the names of their commands, this script keeps a queue in $QUEUE and
# answers as their manuals say. Each job has 3 cores on this host, for an hour.
name=$(basename "$0")

submit() { # SCRIPT EARLIER_JOB
    if grep -q no-such-queue "$1"; then echo "no-such-queue: unknown queue" >&2; exit 1; fi
    id=1
    until mkdir "$QUEUE/$id" 2>/dev/null; do ((id++)); done
    cat "$1" >"$QUEUE/$id/script"
    echo waiting >"$QUEUE/$id/state"
    setsid "$(dirname "$0")/serve" "$id" "${2//[!0-9]/}" "$name" </dev/null >>log 2>&1 &
}

serve() { # JOB EARLIER_JOB COMMAND
    job=$QUEUE/$1
    while [[ $2 && ! -e $job/cancelled && $(<"$QUEUE/$2/state") != ended ]]; do sleep 0.1; done
    if [[ ! -e $job/cancelled ]]; then
        printf '%s\n' "$HOSTNAME" >"$job/nodes"
        case $3 in
            qsub) export PBS_JOBID=$1.server PBS_O_WORKDIR=$PWD PBS_NODEFILE=$job/nodes NCPUS=1; cd / || exit ;;
            bsub) export LSB_JOBID=$1 LSB_MCPU_HOSTS="$HOSTNAME 3" ;;
            flux) export FLUX_URI=local://$1 ;;
        esac
        echo running >"$job/state"
        setsid bash "$job/script" &
        echo $! >"$job/pid"
        wait
    fi
    echo ended >"$job/state"
}

pick() { # UNKNOWN WAITING RUNNING ENDED
    [[ -d $job ]] || { echo "$1" >&2; exit 1; }
    case $(<"$job/state") in waiting) echo "$2" ;; running) echo "$3" ;; *) echo "$4" ;; esac
}

cancel() {
    touch "$job/cancelled" || exit
    [[ ! -e $job/pid ]] || kill -TERM -- "-$(<"$job/pid")"
}

last=${*: -1}
job=$QUEUE/${last//[!0-9]/}
[[ $name == flux && $FLUX_URI && $* =~ ^(batch|jobs|cancel) ]] && { echo "flux: unknown job in this instance" >&2; exit 1; }
case "$name ${*#--parent}" in
    serve*) serve "$@" ;;
    "qsub -W depend=afterany:"*) submit "$3" "$2" && echo "$id.server" ;;
    qsub*) submit "$1" && echo "$id.server" ;;
    qstat*)
        state=$(pick "qstat: Unknown Job Id $last" H R F) || exit
        [[ $state == F && $1 != -x ]] && { echo "qstat: $last Job has finished, use -x or -H" >&2; exit 35; }
        printf '    %s\n' "job_state = $state" "exec_host = $HOSTNAME/0*2+$HOSTNAME"$'\n\t/1' \
            "stime = $(LC_ALL=C date -r "$job/script" '+%a %b %e %T %Y')" "Resource_List.walltime = 01:00:00"
        [[ ! -e $job/cancelled ]] || echo "    comment = Job run at noon and terminated by me@login"
        ;;
    bsub*) cat >"$QUEUE/in$$" && submit "$QUEUE/in$$" "$2" && echo "Job <$id> is submitted to queue <normal>." ;;
    "bjobs -noheader -o stat "*) pick "Job <$last> is not found" PEND RUN EXIT ;;
    "bjobs -noheader -o time_left "*) echo "0:59 L" ;;
    "bjobs -l "*) [[ $(<"$job/state") != ended || ! -e $job/cancelled ]] || echo "TERM_OWNER: job killed by owner." ;;
    qdel* | bkill* | flux*" cancel "*) cancel ;;
    flux*" batch --dependency=afterany:"*) submit "$last" "${*: -2:1}" && echo "ƒ$id" ;;
    flux*" batch "*) submit "$last" && echo "ƒ$id" ;;
    flux*" jobs -no {state} "*)
        pick "flux-jobs: JobID $last unknown" DEPEND RUN INACTIVE
        [[ $* != *exception* || ! -e $job/cancelled ]] || echo cancel
        ;;
    "flux getattr jobid") echo "ƒ${FLUX_URI//[!0-9]/}" ;;
    "flux hostlist instance") echo "$HOSTNAME" ;;
    "flux resource list "*) echo 3 ;;
    "flux job timeleft") echo 3590 ;;
    *) echo "$name: cannot understand $*" >&2; exit 2 ;;
esac
