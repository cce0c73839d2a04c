// `stats.py` for a fused rollout, whose trajectories never end.

struct RolloutStats {
  float* returns;
  i64* length;
  bool* unfinished;
  float* last_reward;
};

struct ScoreArguments {
  RolloutStats stats;  // [B, N]
  float* rewards;      // [B, T, N]: each step's part of the return
  float discount;
};

// Sum the rewards of trajectory `n`, with a warp. A state that is not finite shows in its reward.
template <class Reward>
DEVICE void score(const ScoreArguments& given, int root, int n, int width, int steps,
                  Reward reward_of_step) {
  const int row = root * width + n;
  float total = 0;
  for (int step = lane_index(); step < steps; step += 32) {
    const float reward = powf(given.discount, step) * reward_of_step(step);
    given.rewards[(root * steps + step) * width + n] = reward;
    if (step == steps - 1) given.stats.last_reward[row] = reward;
    total += reward;
  }
  total = warp_sum(total);
  if (lane_index() == 0) {
    given.stats.returns[row] = is_finite(total) ? total : -infinity();
    given.stats.length[row] = steps;
    given.stats.unfinished[row] = true;
  }
}
