#!/usr/bin/env bash
# Train the shipped checkpoints again, into a folder. The same command resumes.
set -euo pipefail
out=${1:-runs/checkpoints}

for task in ball_in_cup-catch cartpole-swingup cheetah-run finger-spin reacher-easy walker-walk; do
    plain=$out/without-heads/$task.safetensors
    [ -e "$plain" ] || cmcgs train "$task" --out "$plain"
    [ -e "$out/$task.safetensors" ] || cmcgs train "$task" --heads-for "$plain" --out "$out/$task.safetensors"
done
# The two cartpole tasks have the same dynamics and reward, and differ only in where they start.
cmcgs convert "$out/cartpole-swingup.safetensors" "$out/cartpole-balance.safetensors" \
    --task cartpole-balance --half --force
