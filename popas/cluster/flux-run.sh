#!/bin/bash
# Runs `flux run`, and cancels its job unless it ends well: the job would outlive the command, and keep its cores.
# SIGTERM may reach this script or the command first.
#   flux-run.sh FLUX run OPTIONS... PROGRAM...
flux=$1 name=popas-$$-$RANDOM
cancel() {
    trap '' TERM
    "$flux" pkill "name:^$name\$" >/dev/null 2>&1
    exit "$1"
}
trap 'cancel 143' TERM
"$flux" "$2" --job-name="$name" "${@:3}" <&0 &
wait $! || cancel $?
