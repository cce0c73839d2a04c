#!/usr/bin/env bash
# Play each task of examples/robots with each planner on eight seeds, into results/robots.
# It keeps the files that are complete. Usage: robots.sh [TASK...]
set -euo pipefail
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1
mkdir -p results/robots
[ $# -gt 0 ] || set -- reach table fly walk payload
for task; do
    for planner in cmcgs-auto mppi icem; do
        file=results/robots/$task-$planner.jsonl
        [ -e "$file" ] && continue
        python examples/robots/robots.py "$task" --planner $planner --seeds {101..108} >"$file.partial"
        mv "$file.partial" "$file"
    done
done
