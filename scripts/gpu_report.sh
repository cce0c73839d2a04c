#!/usr/bin/env bash
# The tests that need a GPU and the benchmark, then a short report to paste into an issue.
# Usage: gpu_report.sh FOLDER_OF_PYTEST_AND_CMCGS
set -uo pipefail
bin=$1
out=runs/gpu
mkdir -p "$out"

status=0
"$bin/pytest" -m cuda -q -rfE --tb=short 2>&1 | tee "$out/tests.txt" || status=1
"$bin/cmcgs" bench --device cuda --only decision ward --json "$out/bench.json" 2>&1 |
    tee "$out/bench.txt" || status=1

echo
{
    echo '```text'
    git describe --always --dirty 2>/dev/null
    nvidia-smi --query-gpu=name,driver_version --format=csv,noheader 2>/dev/null
    "$bin/cmcgs" doctor 2>&1 | grep -E 'torch|CUDA|rendering|FAIL'
    grep -E '^(FAILED|ERROR)' "$out/tests.txt" | head -n 10
    tail -n 1 "$out/tests.txt"
    grep -E '^(cmcgs|cem|plain|ward|One)' "$out/bench.txt"
    echo '```'
} | tee "$out/report.md"
echo "Please paste the report above into an issue. It is also in $out/report.md."
exit $status
