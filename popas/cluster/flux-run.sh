#!/bin/bash
# Runs `flux run`, and cancels its job on SIGTERM: the job would outlive the command, and keep its cores.
#   flux-run.sh FLUX run OPTIONS... PROGRAM...
name=popas-$$-$RANDOM
trap '"$1" pkill "name:^$name\$" >/dev/null 2>&1; exit 143' TERM
"$1" "$2" --job-name="$name" "${@:3}" <&0 &
wait $!
