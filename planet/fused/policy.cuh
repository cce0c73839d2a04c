// The policy head, of POLICY_TILES tiles in each of its two hidden layers, inside the rollout.
//
// It adds no barrier to a step: each of its three stages runs between two of the model's. For that,
// the warps repeat the thin parts, and multiply with the operands swapped. A result then lies in
// the lanes that need it as the next factor, and need not pass through shared memory.

// Lane 4g + t has feature 8h + 2t + i of trajectory g, in `sum[h][i]`. The trajectories fill only
// half of a left operand, so the other two sums are not used.
struct Outputs {
  float sum[2][4];

  // Start from features 2t, 2t + 8, 2t + 1 and 2t + 9, which is the order of a factor.
  static DEVICE Outputs of(float4 x) { return {{{x.x, x.z}, {x.y, x.w}}}; }
  DEVICE float4 values() const { return {sum[0][0], sum[1][0], sum[0][1], sum[1][1]}; }

  DEVICE void add(uint2 x, const uint4* fragment) {
    const uint4 weights = reload(fragment + lane_index());
    mma(sum[0], {x.x, 0, x.y, 0}, {weights.x, weights.z});
    mma(sum[1], {x.x, 0, x.y, 0}, {weights.y, weights.w});
  }

  DEVICE uint2 activated() const {
    const float4 x = values();
    return {pair_of(relu(x.x), relu(x.y)), pair_of(relu(x.z), relu(x.w))};
  }
};

struct Policy {
  static constexpr int P = POLICY_TILES, INPUTS = TILES + 2;
  static constexpr bool ROOMY = CLUSTER > 1;  // whether there are registers for many loads at once
  static_assert(P <= 8 && (P == 0 || GROUPS == 1), "a warp takes one tile of one group");

  struct Shared {
    float4 from_belief[most(P, 1)][32], bias[2 * P + 1][4];
    uint2 hidden[most(P, 1)][32];
  };

  const Network& given;
  Shared& s;

  DEVICE const uint4* fragment(int number) const { return given.weights + number * 32; }
  DEVICE Outputs bias(int tile) const { return Outputs::of(s.bias[tile][lane_index() % 4]); }

  DEVICE void begin() {
    if (const int i = thread_index(); i < (2 * P + 1) * 4)
      s.bias[i / 4][i % 4] = reinterpret_cast<const float4*>(given.bias)[i];
  }

  // The belief's share of the first layer.
  DEVICE void see_belief(const Tile (&belief)[TILES][GROUPS]) {
    const int tile = warp_index();
    if (tile >= P) return;
    Outputs first = bias(tile);
#pragma unroll(ROOMY ? TILES : 7)
    for (int k = 0; k < TILES; k++) first.add(factor(belief[k][0]), fragment(tile * INPUTS + k));
    s.from_belief[tile][lane_index()] = first.values();
  }

  // The rest of the first layer, and this warp's tile of the second.
  DEVICE void see_state(const Tile (&state)[2][GROUPS]) {
    const int tile = warp_index();
    if (tile >= P) return;
    const uint2 x[2] = {factor(state[0][0]), factor(state[1][0])};
    Outputs second = bias(P + tile);
#pragma unroll(ROOMY ? 3 : 2)
    for (int j = 0; j < P; j++) {
      Outputs first = Outputs::of(s.from_belief[j][lane_index()]);
      for (int k = 0; k < 2; k++) first.add(x[k], fragment(j * INPUTS + TILES + k));
      second.add(first.activated(), fragment(P * INPUTS + tile * P + j));
    }
    s.hidden[tile][lane_index()] = second.activated();
  }

  // The last layer, before its tanh.
  DEVICE Outputs outputs() const {
    Outputs last = bias(2 * P);
#pragma unroll
    for (int j = 0; j < P; j++) last.add(s.hidden[j][lane_index()], fragment(P * (INPUTS + P) + j));
    return last;
  }
};
