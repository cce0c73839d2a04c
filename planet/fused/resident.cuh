// Where a warp keeps its weights through all the steps of a rollout.

// A list of COUNT fragments. Up to REGISTERS of them stay in registers and up to ROOM in shared
// memory. The others stream from the L2 cache, through a ring of DEPTH that are on their way.
//
// The three kinds are spread evenly over the list, and all indices are constants once the loops are
// unrolled. Every step must take all fragments, in their order. COUNT is a multiple of 7.
template <int COUNT, int REGISTERS, int ROOM, int DEPTH> struct ResidentWeights {
  static constexpr int SLOTS = REGISTERS + ROOM >= DEPTH ? DEPTH : 7;  // so that whole rings fit
  static constexpr int STREAMED = parts(most(0, COUNT - REGISTERS - ROOM), SLOTS) * SLOTS;
  static constexpr int RESIDENT = COUNT - STREAMED;
  static constexpr int IN_REGISTERS = least(REGISTERS, RESIDENT),
                       IN_SHARED = RESIDENT - IN_REGISTERS;

  uint4* near;       // this lane's part of the first fragment in shared memory
  const uint4* far;  // and in global memory
  uint4 held[IN_REGISTERS + 1], ring[SLOTS];

  static DEVICE int streamed_before(int j) { return j * STREAMED / COUNT; }
  static DEVICE int held_before(int j) {
    return (j - streamed_before(j)) * IN_REGISTERS / most(RESIDENT, 1);
  }
  static DEVICE bool is_streamed(int j) { return streamed_before(j + 1) > streamed_before(j); }
  static DEVICE bool is_held(int j) { return held_before(j + 1) > held_before(j); }
  static DEVICE int near_place(int j) { return (j - streamed_before(j) - held_before(j)) * 32; }
  static DEVICE int nth_streamed(int n) {
    return ((n % most(STREAMED, 1) + 1) * COUNT - 1) / most(STREAMED, 1);
  }

  DEVICE void load() {
#pragma unroll
    for (int j = 0; j < COUNT; j++)
      if (!is_streamed(j) && !is_held(j)) near[near_place(j)] = far[j * 32];
#pragma unroll
    for (int j = 0; j < COUNT; j++) {
      if (is_streamed(j) && streamed_before(j) < SLOTS)
        ring[streamed_before(j)] = stream(far + j * 32);
      if (is_held(j)) held[held_before(j)] = stream(far + j * 32);
    }
  }

  // Add fragment j times each group's factor to that group's sum.
  DEVICE void multiply(int j, float (&sum)[GROUPS][4], const uint2 (&x)[GROUPS]) {
    const int n = streamed_before(j);
    const uint4 a = is_streamed(j) ? ring[n % SLOTS]
                    : is_held(j)   ? held[held_before(j)]
                                   : near[near_place(j)];
#pragma unroll
    for (int u = 0; u < GROUPS; u++) mma(sum[u], a, x[u]);
    if (is_streamed(j)) ring[n % SLOTS] = stream(far + nth_streamed(n + SLOTS) * 32);
  }
};
