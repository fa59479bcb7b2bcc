#!/bin/sh
# Newton's law of cooling at the times in readings.csv. Arguments: start, room, time constant.
LC_ALL=C awk -F, -v start="$1" -v room="$2" -v tau="$3" '
    /^[0-9]/ { printf "%.17g ", room + (start - room) * exp(-$1 / tau) }
    END { print "" }' readings.csv
