#!/usr/bin/env bash
# Train examples/online.py with both of its planners on five seeds, and keep the curves in
# results/online. It resumes. Usage: online.sh TASK EPISODES
set -euo pipefail
cd "$(dirname "$0")/.."
mkdir -p results/online
for seed in {101..105}; do
    for planner in cmcgs-auto td-mpc2; do
        python examples/online.py "$1" --episodes "$2" --planner $planner --seed $seed --out runs/online
        cp "runs/online/$1_${planner}_$seed.json" results/online
    done
done
