#!/bin/bash
# Stands between a launcher and each rank of a program, and holds the rank to its own CPUs and GPUs.
#   rank.sh RANK_VARIABLE CPUS GPU_VARIABLE GPUS PROGRAM...
# CPUS and GPUS have a part for each rank of the node, as in 0-3:4-7. A single part is for every rank, and - for none.
rank=${!1}
IFS=: read -ra cpus <<<"$2"
IFS=: read -ra gpus <<<"$4"
if [[ $2 != - && ($rank || ${#cpus[@]} == 1) ]]; then
    taskset -cp "${cpus[${rank:-0} % ${#cpus[@]}]}" $$ >/dev/null 2>&1  # if that fails, it runs unpinned
fi
if [[ $4 != - ]]; then
    # Slurm sets several vendors' variables anew in each step, and AMD's runtime would apply one after another.
    unset CUDA_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES HIP_VISIBLE_DEVICES ZE_AFFINITY_MASK GPU_DEVICE_ORDINAL
    export "$3=${gpus[${rank:-0} % ${#gpus[@]}]}"
fi
exec "${@:5}"
