// The arguments of the search's kernels. Each struct has the fields of the named tuple of its name,
// in their order. `graph.py` names the axes.

struct Samples {
  float *features, *actions, *returns;
  bool* unfinished;
  i64 *node, *trajectory;
  float* rewards;
};
struct Nodes {
  i64* counts;
  float *state_mean, *state_std, *action_mean, *action_std, *top_actions;
};
struct Layers {
  i64 *num_nodes, *written, *retry_at;
};
struct Best {
  float *actions, *returns;
  bool* unfinished;
};
struct Learned {
  const float *gain, *credit, *scale, *least_scale, *calm, *doubt, *limits;
};

struct Graph {
  Samples samples;
  Nodes nodes;
  Layers layers;
  Best best;
  float* worst_step;
  const i64* slot_ties;
  const float* initial_std;
  Learned learned;
};

struct Visits {
  float *features, *actions;
  i64* node;
};

struct Shape {
  Int layers, slots, nodes, features, actions, top, feedback, layer_block, slot_block, action_block;
};

struct KernelParams {
  i64 expansion_threshold, num_top;
  float top_noise, policy_noise;
  i64 elite_ratio_fixed_point;
  float alpha, beta, temperature;
};
