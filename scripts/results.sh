#!/usr/bin/env bash
# The commands behind the manual's figures. A finished folder only prints its table, so delete one to
# play it again. Then run scripts/tables.py and scripts/pictures.py.
set -euo pipefail
cd "$(dirname "$0")/.."

returns() {
    cmcgs run studies/suite/rules-pixels.toml --out results/suite/rules-pixels
    cmcgs run studies/suite/boxes.toml --out results/suite/boxes
    cmcgs run studies/suite/budgets.toml --out results/suite/budgets
    cmcgs compare cheetah-run --checkpoint weights/cheetah-run --planners cmcgs-auto icem \
        --budget 3000 --episodes 16 --batch 8 --seed 31000 --out results/suite/third-party
    cmcgs eval cheetah-run --model simulator --planner cmcgs-auto --budget 1000 --episodes 8 \
        --seed 31000 --out results/suite/simulator

    cmcgs run studies/auto/mppi.toml --out results/auto/mppi
    cmcgs run studies/auto/icem-cem.toml --out results/auto/icem-cem
    cmcgs run studies/curves/seven.toml --out results/curves/seven
    cmcgs run studies/curves/seven-120000.toml --out results/curves/seven-120000
    cmcgs run studies/curves/seven-120000-rivals.toml --out results/curves/seven-120000-rivals
    cmcgs run studies/curves/third-party.toml --out results/curves/third-party
    cmcgs run studies/curves/third-party-120000.toml --out results/curves/third-party-120000
    cmcgs run studies/fast/heads.toml --out results/fast/heads
    cmcgs run studies/fast/third-party.toml --out results/fast/third-party

    cmcgs run studies/tuning/cem.toml --out results/tuning/cem/grid
    cmcgs run studies/tuning/cem-short.toml --out results/tuning/cem/short
    cmcgs run studies/tuning/cem-walker.toml --out results/tuning/cem/walker
    # On the cheetah, the short trial won the tuning and then lost to the default, which CEM keeps.
    python scripts/planet_table.py --budget 12000 --episodes 20 --seed 4000 --batch 5 --workers 1 \
        --tuning results/tuning/cem/grid --out results/12000 --tasks cheetah-run
    python scripts/planet_table.py --budget 12000 --episodes 20 --seed 4000 --batch 5 --workers 1 \
        --tuning results/tuning/cem --out results/12000 --tasks ball_in_cup-catch \
        cartpole-balance cartpole-swingup finger-spin reacher-easy walker-walk
    python scripts/planet_table.py --episodes 5 --seed 6000 --workers 1 \
        --tuning results/tuning/cem/grid --out results/120000 --tasks cheetah-run
    python scripts/planet_table.py --episodes 5 --seed 6000 --workers 1 \
        --tuning results/tuning/cem --out results/120000 --tasks ball_in_cup-catch \
        cartpole-balance cartpole-swingup finger-spin reacher-easy walker-walk

    cmcgs run studies/ablations/navigation.toml --out results/ablations/navigation
    cmcgs run studies/ablations/pixels.toml --out results/ablations/pixels
    cmcgs run studies/paper/control.toml --out results/control
    cmcgs run studies/paper/control-width.toml --out results/control-width
    cmcgs compare CartPole-v1 --episodes 5 --seed 7000 --out results/discrete/cartpole
    cmcgs compare Acrobot-v1 --episodes 5 --seed 7000 --out results/discrete/acrobot
    # The other folders there differ in --precision, the task and --checkpoint.
    cmcgs eval cartpole-swingup --budget 12000 --episodes 20 --seed 100 --precision int8 \
        --out results/kernels/cartpole-int8
}

# These train or tune first, which repeats exactly only on the same machine and versions.
trained() {
    cmcgs tune cartpole-swingup cheetah-run finger-spin walker-walk --planners mppi icem cem \
        --budget 3000 --value-weight 0 --policy-share 0 --max-decisions 250 --trials 40 \
        --episodes 2 --test-episodes 3 --seed 100 --space horizon=10..16 discount=0.85..1 \
        paired_noise=true/false iterations=3..5 noise_scale=0.7..1.4 temperature=0.2..0.5 \
        --out results/tuning/baselines
    cmcgs run studies/equal-time.toml --out results/equal-time
    cmcgs run studies/upright/auto.toml --out results/upright/auto
    cmcgs run studies/upright/rivals.toml --out results/upright/rivals
    bash scripts/robots.sh
    bash scripts/online.sh Pendulum-v1 8
    bash scripts/online.sh cartpole-swingup 16
    python scripts/intervals.py --json results/intervals.json
    python studies/suite/cheetah.py
    python studies/suite/anchors.py unseen
    cmcgs run studies/suite.toml --out results/suite/all
    cmcgs run studies/suite/rules-zoo.toml --out results/suite/rules-zoo

    cmcgs train cartpole-swingup --method planet --observations states --embedding-size 128 \
        --batch-size 32 --chunk-size 25 --free-nats 0 --kl-weight 0.05 --planner cmcgs-fast \
        --budget 3000 --max-depth 10 --max-nodes none --noise-exponent 0.5 --episodes 100 \
        --out runs/states.safetensors
    cmcgs eval cartpole-swingup --checkpoint runs/states.safetensors --episodes 10 --batch 10 \
        --budget 12000 --out results/training/states
    cmcgs train cartpole-balance --method planet --embedding-size 256 --batch-size 12 \
        --chunk-size 10 --collect-interval 25 --seed-episodes 10 --max-decisions 40 \
        --planner cmcgs-fast --budget 1500 --max-depth 9 --max-nodes none --noise-exponent 0.5 \
        --episodes 150 --out runs/pixels.safetensors
    cmcgs eval cartpole-balance --checkpoint runs/pixels.safetensors --episodes 10 --batch 10 \
        --planner cmcgs-fast --max-depth 10 --max-nodes none --noise-exponent 0.5 \
        --out results/training/pixels
    cmcgs eval cartpole-balance --checkpoint runs/pixels.safetensors --episodes 10 --batch 10 \
        --planner random --budget 12 --out results/training/random
}

# These measure anew, and want an idle machine.
speed() {
    python scripts/curves.py
    # decision-vnni.json is the same command on a CPU with VNNI.
    cmcgs bench --checkpoint weights/cheetah-run --rounds 7 --json results/bench/decision.json \
        --only decision pendulum episode phases ward threads
    cmcgs bench --checkpoint weights/cheetah-run --json results/bench/counts.json --only counts
    cmcgs bench --checkpoint weights/cheetah-run --json results/bench/scaling.json --only scaling
    cmcgs bench --only mujoco reserved --rounds 7 --json results/bench/mujoco.json
    cmcgs bench --only robots --xml examples/robots/arm.xml examples/robots/quadruped.xml \
        examples/robots/quadrotor.xml --json results/bench/robots.json
    cmcgs bench --only unstable --json results/bench/unstable.json
    cmcgs bench --only context --json results/bench/context.json
    cmcgs bench --only auto --json results/bench/auto.json
    cmcgs bench --only deadline --json results/bench/deadline.json
    CMCGS_EMULATE_CUDA=1 cmcgs bench --checkpoint weights/cheetah-run --only twins \
        --json results/bench/twins.json
}

"${1:?give one of returns, trained or speed}"
