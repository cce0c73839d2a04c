// The rewards of all the steps that `rollout.cu` has taken, and their sums.
//
// A block takes SPAN steps of a group of 8 trajectories, and a warp owns 16 features of each layer.
// The last block of a group to finish hands its rewards to the planner's `score`.
//
// The model: REWARD_LAYERS, of which the hidden ones have REWARD_TILES. The variant: SPAN.

constexpr int LATENT_TILES = TILES + 2, REWARD_WARPS = most(8, REWARD_TILES);
static_assert(REWARD_WARPS <= 32 && SPAN <= 8, "a block holds no more");

struct RewardArguments {
  Network reward;
  Work work;
  ScoreArguments score;
};

typedef Tile Activations[SPAN][most(LATENT_TILES, REWARD_TILES)];
struct alignas(16) RewardShared {
  Activations x[2];
};

// This warp's tile of a hidden layer, for all of the block's steps.
template <int INPUTS> DEVICE void dense(Network layer, const Activations& x, Activations& y) {
  const int tile = warp_index();
  if (tile >= REWARD_TILES) return;
  float sum[SPAN][4];
  for (int t = 0; t < SPAN; t++) start(sum[t], layer.bias[tile * 8 + lane_index() / 4]);
#pragma unroll
  for (int k = 0; k < INPUTS; k++) {
    const uint4 fragment = layer.weights[(tile * INPUTS + k) * 32 + lane_index()];
    for (int t = 0; t < SPAN; t++) mma(sum[t], fragment, factor(x[t][k]));
  }
  for (int t = 0; t < SPAN; t++) {
    activate(sum[t]);
    write(y[t][tile], sum[t]);
  }
}

KERNEL(reward, RewardArguments, 32 * REWARD_WARPS, sizeof(RewardShared)) {
  auto& x = shared<RewardShared>().x;
  const Work& work = given.work;
  const int lane = lane_index(), warp = warp_index(), steps = work.steps,
            spans = parts(steps, SPAN);
  const int group = block_index() / spans, step = block_index() % spans * SPAN + warp;
  float* rewards = work.rewards + group * steps * 8;
  if (block_index() == 0 && thread_index() == 0)  // by now, every block of the rollout has read it
    *work.noise_counter += steps * hashes_for(work.roots * work.width * S);

  if (warp < SPAN) {
    const Tile* latent = work.latents + (group * steps + least(step, steps - 1)) * LATENT_TILES;
#pragma unroll
    for (int k = 0; k < LATENT_TILES; k++)
      reinterpret_cast<uint2*>(x[0][warp][k])[lane] =
          reinterpret_cast<const uint2*>(latent[k])[lane];
  }
  Network layer = given.reward;
#pragma unroll
  for (int number = 0; number < REWARD_LAYERS - 1; number++) {
    BARRIER();
    if (number == 0)
      dense<LATENT_TILES>(layer, x[0], x[1]);
    else
      dense<REWARD_TILES>(layer, x[number % 2], x[1 - number % 2]);
    layer.weights += REWARD_TILES * (number ? REWARD_TILES : LATENT_TILES) * 32;
    layer.bias += REWARD_TILES * 8;
  }
  BARRIER();
  if (warp < SPAN && step < steps) {
    float sum[4];
    start(sum, layer.bias[lane / 4]);
#pragma unroll
    for (int k = 0; k < (REWARD_LAYERS > 1 ? REWARD_TILES : LATENT_TILES); k++)
      mma(sum, layer.weights[k * 32 + lane], factor(x[(REWARD_LAYERS - 1) % 2][warp][k]));
    for (int i = 0; i < 2 && lane < 4; i++) rewards[step * 8 + 2 * lane + i] = sum[i];
  }
  BARRIER();
  if (!BARRIER_OR(thread_index() == 0 && arrive(work.arrivals + group) == spans - 1)) return;

  const int groups = parts(work.width, ROWS) * GROUPS, n = group % groups * 8 + warp;  // of a root
  if (warp < 8 && n < work.width)
    score(given.score, group / groups, n, work.width, steps,
          [&](int t) { return fresh(rewards + t * 8 + warp); });
}
