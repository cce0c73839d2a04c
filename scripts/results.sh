#!/usr/bin/env bash
# The commands behind the manual's figures. A finished folder only prints its table, so delete one to
# play it again. Then run scripts/tables.py and scripts/pictures.py.
set -euo pipefail
cd "$(dirname "$0")/.."

returns() {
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
    cmcgs run studies/upright/more.toml --out results/upright/more
    cmcgs run studies/upright/weak.toml --out results/upright/weak
    cmcgs run studies/upright/pendulum.toml --out results/upright/pendulum
    cmcgs run studies/upright/larger.toml --out results/upright/larger
    cmcgs tune Hopper-v5 InvertedDoublePendulum-v5 Walker2d-v5 --planners mppi icem --budget 6000 \
        --space horizon=25/40/60/100/150 --trials 4 --episodes 1 --test-episodes 2 --seed 43000 \
        --out results/upright/long
    bash scripts/robots.sh
    bash scripts/online.sh Pendulum-v1 8
    bash scripts/online.sh cartpole-swingup 16
}

# The suite, after the ensemble and the scores that it needs, and what each rule is worth.
suite() {
    python studies/suite/cheetah.py
    python studies/suite/anchors.py annex
    python studies/suite/anchors.py unseen
    cmcgs run studies/suite.toml --out results/suite/all
    cmcgs run studies/suite/rules-zoo.toml --out results/suite/rules-zoo
    cmcgs run studies/suite/rules-pixels.toml --out results/suite/rules-pixels
    cmcgs run studies/suite/boxes.toml --out results/suite/boxes
    cmcgs compare cheetah-run --checkpoint weights/cheetah-run --planners cmcgs-auto icem \
        --budget 3000 --episodes 16 --batch 8 --seed 61000 --out results/suite/third-party
    cmcgs eval cheetah-run --model simulator --planner cmcgs-auto --budget 1000 --episodes 8 \
        --seed 61000 --out results/suite/simulator
}

# These measure anew, and want an idle machine.
speed() {
    cmcgs bench --checkpoint weights/cheetah-run --rounds 7 --json results/bench/decision.json \
        --only decision phases
    cmcgs bench --only robots --xml examples/robots/arm.xml examples/robots/quadruped.xml \
        examples/robots/quadrotor.xml --json results/bench/robots.json
    cmcgs bench --only unstable --json results/bench/unstable.json
    cmcgs bench --only auto --json results/bench/auto.json
    cmcgs bench --only deadline --json results/bench/deadline.json
}

# These need a GPU. Those in results/ ran on an H100: the cheetah at 487320b, the others at da24900.
gpu() {
    cmcgs bench --checkpoint weights/cheetah-run --rounds 7 --json results/bench/h100.json \
        --only auto decision phases ward
    cmcgs compare cheetah-run --planners cmcgs cem --episodes 10 --batch 10 --seed 50000 \
        --out results/gpu/cheetah
    cmcgs run studies/gpu/budgets.toml --workers 11 --out results/gpu/budgets
}

"${1:?give one of returns, trained, suite, speed or gpu}"
