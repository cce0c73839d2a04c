// The operands of a tensor core, and the functions between PlaNet's layers.
//
// A fragment is 16 by 16 weights in fp16, and 16 bytes a lane; `cuda_weights.py` packs them.
// A tile is 16 features of a group of 8 trajectories, in fp16. Of their product, lane 4g + t has
// the sums of features g and g + 8, for the trajectories 2t and 2t + 1.

typedef unsigned Tile[64];

// Where features `w` and `w + 8` of a trajectory lie in a tile. Neither the stores of a product's
// result nor the loads of the next product's factor meet in a bank.
DEVICE int word(int row, int w) { return row % 2 * 32 + ((row / 2 * 8 + w) ^ (row % 2 * 16)); }

DEVICE unsigned pair_of(float low, float high) {
  return half_of(low) | (unsigned)half_of(high) << 16;
}

DEVICE void put(Tile& tile, int row, int feature, float x) {
  reinterpret_cast<unsigned short*>(&tile[word(row, feature % 8)])[feature / 8] = half_of(x);
}

// This lane's part of a tile, as a factor: features 2t, 2t + 8, 2t + 1 and 2t + 9 of trajectory g.
DEVICE uint2 factor(const Tile& tile) {
  return *reinterpret_cast<const uint2*>(&tile[word(lane_index() / 4, lane_index() % 4 * 2)]);
}

// Start a sum from the biases of features g and g + 8.
DEVICE void start(float (&sum)[4], float2 bias) {
  sum[0] = sum[1] = bias.x;
  sum[2] = sum[3] = bias.y;
}

// The word of a tile that holds the sums `i` and `i + 2` of this lane.
DEVICE int word_of_sum(int i) { return word(lane_index() % 4 * 2 + i, lane_index() / 4); }

DEVICE void write(Tile& tile, const float (&sum)[4]) {
  for (int i = 0; i < 2; i++) tile[word_of_sum(i)] = pair_of(sum[i], sum[i + 2]);
}

// All of these keep a NaN.
DEVICE float sigmoid(float x) { return reciprocal(1 + exponential(-x)); }
DEVICE float hyperbolic_tangent(float x) { return 2 * sigmoid(2 * x) - 1; }
DEVICE float relu(float x) { return x < 0 ? 0 : x; }
DEVICE float softplus(float x) { return relu(x) + logarithm(1 + exponential(-fabsf(x))); }
DEVICE void activate(float (&x)[4]) {
  for (int i = 0; i < 4; i++) x[i] = ELU && x[i] < 0 ? exponential(x[i]) - 1 : relu(x[i]);
}

// Some dense layers, one after the other. Each has its fragments output by output.
struct Network {
  const uint4* weights;
  const float2* bias;  // [tiles, 8]
};

// What `rollout.cu` leaves for `reward.cu`. Groups are numbered across all roots.
struct Work {
  Tile* latents;       // [groups, T, TILES + 2]
  float* rewards;      // [groups, T, 8]
  unsigned* arrivals;  // [groups]: the blocks that have written their rewards
  i64* noise_counter;
  Int roots, width, steps;
};
