// PlaNet's steps, with a planner's choice of actions, in fp16 with fp32 sums. The twin is
// `World.imagine`, and `cmcgs_torch/core/rollout/fused.py` describes the planner's `Chooser`.
//
// A cluster of CLUSTER blocks takes GROUPS groups of 8 trajectories through all their steps. A warp
// owns 16 features of the wide layers, which are the GRU and the prior's first layer. The thin
// layers and the choice are repeated in each block. No activation is read back from global memory.
// No step needs a reward, so `reward.cu` computes them all afterwards.
//
// The model: H, S, A, ELU, MIN_STD, POLICY_TILES, and TILES of 16 features in its widest layer.
// The variant: CLUSTER, GROUPS, HELD and RING fragments, and the card's SHARED_BYTES.

static_assert(S <= 32 && A <= 16 && TILES <= 16 && GROUPS <= 2, "a block holds no more");
static_assert(TILES >= CLUSTER, "nobody would wait for a block without a tile");
constexpr int OWNERS = parts(TILES, CLUSTER), WARPS = most(8, OWNERS), THREADS = 32 * WARPS;
constexpr int ROWS = 8 * GROUPS;
constexpr bool GUIDES = POLICY_TILES > 0;
// With many warps, each has half the registers. All that can wait in shared memory then does.
constexpr bool CROWDED = WARPS > 8;

// Places in a warp's list of wide fragments, among the thin fragments, and among the biases.
constexpr int PRIOR = 0, FROM_BELIEF = TILES, FROM_INPUT = 4 * TILES, WIDE = 7 * TILES;
constexpr int EMBED = 0, HEAD = 3 * TILES, THIN = 7 * TILES;
constexpr int EMBED_BIAS = 0, GATE_BIAS = TILES, PRIOR_BIAS = 5 * TILES, HEAD_BIAS = 6 * TILES;
constexpr int BIASES = 6 * TILES + 4;

struct Arguments {
  const uint4 *wide, *thin;  // [TILES, WIDE, 32], [THIN, 32]
  const float2* bias;        // [BIASES, 8]
  Network policy;
  const float *root_belief, *root_state;  // [B, H], [B, S]
  float *last_belief, *last_state;        // [B, N, H], [B, N, S]
  Work work;
  ChoiceArguments choice;
};

// Shared memory holds this, then the thin layers if there is room, and then what fits of the wide.
struct alignas(16) Shared {
  // The belief has two places, since another block may still be reading the last one.
  Tile belief[2][TILES][GROUPS], hidden[TILES][GROUPS], embedded[TILES][GROUPS];
  Tile state[2][GROUPS], action[GROUPS];
  float4 exact_belief[OWNERS][GROUPS][32];  // which is never rounded
  float2 bias[BIASES][8];
  Chooser<WARPS, ROWS>::Shared chooser;
  Policy::Shared policy;
  Choice choices[GUIDES ? ROWS : 1][16];
  Team team;
  i64 noise_counter;
  u64 belief_inbox, hidden_inbox;
};

constexpr int FRAGMENT_BYTES = 512, ROOM = (SHARED_BYTES - (int)sizeof(Shared)) / FRAGMENT_BYTES;
constexpr int THIN_SHARED = ROOM >= THIN ? THIN : 0;
static_assert(ROOM >= 0, "the activations do not fit in shared memory");
typedef ResidentWeights<WIDE, HELD, (ROOM - THIN_SHARED) / OWNERS, RING> Weights;
constexpr int BYTES = sizeof(Shared) + (THIN_SHARED + OWNERS * Weights::IN_SHARED) * FRAGMENT_BYTES;

// A wide layer's tiles go to every block of the cluster: `share` them, and `gather` them all.
#if CLUSTER > 1
DEVICE void open_inboxes(Shared& s) {
  if (thread_index() == 0) open_inbox(&s.belief_inbox), open_inbox(&s.hidden_inbox);
}
DEVICE void announce(u64* inbox) {
  if (thread_index() == 0) expect(inbox, TILES * GROUPS * sizeof(Tile));
}
DEVICE void share(Tile& tile, const float (&sum)[4], u64* inbox) {
  for (int rank = 0; rank < CLUSTER; rank++)
    for (int i = 0; i < 2; i++)
      send(rank, &tile[word_of_sum(i)], pair_of(sum[i], sum[i + 2]), inbox);
}
#define GATHER(inbox, step) await(inbox, step % 2)
#define TEAM_BARRIER() cluster_barrier()
#define TEAM_KERNEL(...) CLUSTER_KERNEL(CLUSTER, __VA_ARGS__)
#else
DEVICE void open_inboxes(Shared&) {}
DEVICE void announce(u64*) {}
DEVICE void share(Tile& tile, const float (&sum)[4], u64*) { write(tile, sum); }
#define GATHER(inbox, step) BARRIER()
#define TEAM_BARRIER() BARRIER()
#define TEAM_KERNEL KERNEL
#endif

struct Gates {
  float reset[GROUPS][4], keep[GROUPS][4], from_belief[GROUPS][4];
};

// One thread's part in the stages of a step.
struct Stages {
  const Arguments& given;
  Shared& s;
  const Team& team;
  const int tile;  // of the wide layers, if this warp owns one
  Chooser<WARPS, ROWS> chooser{given.choice, s.chooser, team};
  Policy policy{given.policy, s.policy};
  Weights weights;

  DEVICE bool owns_tile() const { return tile < TILES; }
  DEVICE uint4* after_shared() const { return reinterpret_cast<uint4*>(&s + 1) + lane_index(); }
  DEVICE uint4 thin(int j) const {
    return THIN_SHARED ? after_shared()[j * 32] : reload(given.thin + j * 32 + lane_index());
  }
  DEVICE float2 bias(int place) const { return s.bias[place][lane_index() / 4]; }

  // The tiles of a group's latent after a step: the belief's, and then the state's two.
  DEVICE Tile* latent(int group, int step) const {
    const int number = block_index() / CLUSTER * GROUPS + group;
    return given.work.latents + (number * team.steps + step) * (TILES + 2);
  }

  DEVICE void begin() {
    const int thread = thread_index(), warp = warp_index(), g = lane_index() / 4;
#pragma unroll
    for (int i = 0; i < parts(THIN_SHARED, WARPS); i++)
      if (const int j = i * WARPS + warp; j < THIN)
        after_shared()[j * 32] = given.thin[j * 32 + lane_index()];
    for (int i = thread; i < BIASES * 8; i += THREADS) s.bias[i / 8][i % 8] = given.bias[i];
    if (thread == 0) s.noise_counter = *given.work.noise_counter;
    if (thread < GROUPS) given.work.arrivals[block_index() / CLUSTER * GROUPS + thread] = 0;
    chooser.begin();
    if (GUIDES) policy.begin();

    const auto root = [&](int f) { return f < H ? given.root_belief[team.root * H + f] : 0; };
    for (int k = warp; k < TILES; k += WARPS) {
      float belief[4];
      start(belief, {root(16 * k + g), root(16 * k + g + 8)});
      for (int u = 0; u < GROUPS; u++) write(s.belief[0][k][u], belief);
    }
    weights.near = after_shared() + (THIN_SHARED + warp * Weights::IN_SHARED) * 32;
    weights.far = given.wide + tile * WIDE * 32 + lane_index();
    if (owns_tile()) {
      const float low = root(16 * tile + g), high = root(16 * tile + g + 8);
      for (int u = 0; u < GROUPS; u++)
        s.exact_belief[warp][u][lane_index()] = {low, low, high, high};
      weights.load();
    }
    open_inboxes(s);
  }

  DEVICE void add_to_gates(int first, const Tile (&x)[TILES][GROUPS], Gates& gates,
                           float (&third)[GROUPS][4]) {
#pragma unroll
    for (int k = 0; k < TILES; k++) {
      uint2 factors[GROUPS];
      for (int u = 0; u < GROUPS; u++) factors[u] = factor(x[k][u]);
      weights.multiply(first + 3 * k, gates.reset, factors);
      weights.multiply(first + 3 * k + 1, gates.keep, factors);
      weights.multiply(first + 3 * k + 2, third, factors);
    }
  }

  // The prior's first layer. While it travels, the belief's share of the next gates.
  DEVICE void read_belief(int step, Gates& gates) {
    const auto& belief = s.belief[step % 2];
    float sum[2][GROUPS][4] = {};  // two chains of products keep a tensor core busier than one
    for (int u = 0; u < GROUPS; u++) start(sum[0][u], bias(PRIOR_BIAS + tile));
#pragma unroll
    for (int k = 0; k < TILES; k++) {
      uint2 factors[GROUPS];
      for (int u = 0; u < GROUPS; u++) factors[u] = factor(belief[k][u]);
      weights.multiply(PRIOR + k, sum[k % 2], factors);
    }
    for (int u = 0; u < GROUPS; u++) {
      for (int i = 0; i < 4; i++) sum[0][u][i] += sum[1][u][i];
      activate(sum[0][u]);
      share(s.hidden[tile][u], sum[0][u], &s.hidden_inbox);
    }
    for (int u = 0; u < GROUPS; u++) {
      start(gates.reset[u], bias(GATE_BIAS + tile));
      start(gates.keep[u], bias(GATE_BIAS + TILES + tile));
      start(gates.from_belief[u], bias(GATE_BIAS + 2 * TILES + tile));
    }
    add_to_gates(FROM_BELIEF, belief, gates, gates.from_belief);
  }

  // Four warps sample a group's state. Each of their lanes has one feature of two trajectories.
  DEVICE bool samples() const { return warp_index() < 4 * GROUPS; }
  DEVICE int sampled_feature() const { return warp_index() % 4 * 8 + lane_index() / 4; }
  DEVICE int sampled_row(int i) const { return warp_index() / 4 * 8 + lane_index() % 4 * 2 + i; }

  // The state's noise, or before the first step the root's state.
  DEVICE float draw(int step, int i) const {
    const int f = sampled_feature(), row = team.root * team.width + team.first + sampled_row(i);
    if (!samples() || f >= S) return 0;
    if (step == 0) return given.root_state[team.root * S + f];
    return normal(s.noise_counter + (step - 1) * hashes_for(team.roots * team.width * S),
                  row * S + f);
  }

  // A fragment of the prior's head has the means of eight features above their raw deviations.
  // `state` comes as what `draw` gave.
  DEVICE void sample_state(int step, float (&state)[2]) {
    const int part = warp_index() % 4, u = warp_index() / 4, f = sampled_feature();
    float sum[2][4] = {};
    start(sum[0], bias(HEAD_BIAS + part));
#pragma unroll
    for (int k = 0; k < TILES; k++)
      mma(sum[k % 2], thin(HEAD + part * TILES + k), factor(s.hidden[k][u]));
    for (int i = 0; i < 2; i++) {
      const int row = sampled_row(i);
      const float deviation = softplus(sum[0][i + 2] + sum[1][i + 2]) + MIN_STD;
      if (step) state[i] = sum[0][i] + sum[1][i] + deviation * state[i];
      put(s.state[f / 16][u], row % 8, f % 16, state[i]);
      chooser.see(step, row, f, state[i]);
    }
  }

  DEVICE void keep_state(int step) {
    const int k = thread_index() / 64 % 2, u = thread_index() / 128, w = thread_index() % 64;
    if (step && team.records && u < GROUPS) latent(u, step - 1)[TILES + k][w] = s.state[k][u][w];
  }

  // A warp chooses for a trajectory. With a policy, the choice waits for the policy's action.
  DEVICE void choose(int step) {
    if (GUIDES) policy.see_state(s.state);
#pragma unroll
    for (int turn = 0; turn < parts(ROWS, WARPS); turn++) {
      const int row = turn * WARPS + warp_index(), a = lane_index();
      if (row >= ROWS) break;
      const Choice choice = chooser.choose(step, turn);
      if (a >= 16) continue;
      if (GUIDES)
        s.choices[row][a] = choice;
      else
        put(s.action[row / 8], row % 8, a,
            chooser.play(step, row, a, {choice.action}, 0, team.records));
    }
  }

  // Every warp completes all choices for itself, and gets the actions as its factor.
  DEVICE uint2 complete_choices(int step) {
    const Outputs outputs = policy.outputs();
    const bool records = team.records && warp_index() == WARPS - 1;
    const auto action = [&](int half, int i) {
      const int row = lane_index() / 4, a = 8 * half + lane_index() % 4 * 2 + i;
      if (8 * half + i >= A) return 0.0f;
      const float proposed = hyperbolic_tangent(outputs.sum[half][i]);
      return chooser.play(step, row, a, s.choices[row][a], proposed, records);
    };
    return {pair_of(action(0, 0), action(1, 0)), pair_of(action(0, 1), action(1, 1))};
  }

  // The GRU's input, from the state and the action.
  DEVICE void embed(int step) {
    uint2 action[GROUPS];
    for (int u = 0; u < GROUPS; u++)
      action[u] = GUIDES ? complete_choices(step) : factor(s.action[u]);
#pragma unroll
    for (int i = 0; i < parts(TILES, WARPS); i++) {
      const int j = i * WARPS + warp_index();
      for (int u = 0; u < GROUPS && j < TILES; u++) {
        float sum[4];
        start(sum, bias(EMBED_BIAS + j));
#pragma unroll
        for (int k = 0; k < 3; k++)
          mma(sum, thin(EMBED + 3 * j + k), k < 2 ? factor(s.state[k][u]) : action[u]);
        activate(sum);
        write(s.embedded[j][u], sum);
      }
    }
  }

  DEVICE void update_belief(int step, Gates& gates) {
    float from_input[GROUPS][4];
    for (int u = 0; u < GROUPS; u++) start(from_input[u], bias(GATE_BIAS + 3 * TILES + tile));
    add_to_gates(FROM_INPUT, s.embedded, gates, from_input);
    for (int u = 0; u < GROUPS; u++) {
      float4& exact = s.exact_belief[warp_index()][u][lane_index()];
      float belief[4] = {exact.x, exact.y, exact.z, exact.w};
      for (int i = 0; i < 4; i++) {
        const float old = sigmoid(gates.reset[u][i]) * gates.from_belief[u][i];
        const float candidate = hyperbolic_tangent(from_input[u][i] + old);
        belief[i] = candidate + sigmoid(gates.keep[u][i]) * (belief[i] - candidate);
      }
      share(s.belief[(step + 1) % 2][tile][u], belief, &s.belief_inbox);
      exact = {belief[0], belief[1], belief[2], belief[3]};
      write(latent(u, step)[tile], belief);
    }
  }

  DEVICE void keep_last_state(const float (&state)[2]) {
    for (int i = 0; i < 2; i++) {
      const int n = team.first + sampled_row(i), f = sampled_feature();
      if (team.records && n < team.width && f < S)
        given.last_state[(team.root * team.width + n) * S + f] = state[i];
    }
  }

  DEVICE void keep_last_belief() {
    for (int u = 0; u < GROUPS; u++) {
      const float4 exact = s.exact_belief[warp_index()][u][lane_index()];
      const float belief[4] = {exact.x, exact.y, exact.z, exact.w};
      for (int i = 0; i < 4; i++) {
        const int n = team.first + 8 * u + lane_index() % 4 * 2 + i % 2;
        const int f = 16 * tile + lane_index() / 4 + i / 2 * 8;
        if (n < team.width && f < H)
          given.last_belief[(i64)(team.root * team.width + n) * H + f] = belief[i];
      }
    }
  }
};

TEAM_KERNEL(roll_out, Arguments, THREADS, BYTES) {
  Shared& s = shared<Shared>();
  const Work& work = given.work;
  const int rank = block_index() % CLUSTER, number = block_index() / CLUSTER;
  const int teams = parts(work.width, ROWS);  // of a root
  const int root = number / teams, first = number % teams * ROWS;
  const Team team = {root, work.roots, first, work.width, work.steps, rank == CLUSTER - 1};
  if (CROWDED) {
    if (thread_index() == 0) s.team = team;
    BARRIER();
  }
  Stages stages{given, s, CROWDED ? s.team : team, warp_index() * CLUSTER + rank};
  stages.begin();
  TEAM_BARRIER();

  float state[2];
#pragma unroll 1
  for (int step = 0;; step++) {
    stages.chooser.fetch(step);
    if (CROWDED) stages.chooser.stage();
    announce(&s.hidden_inbox);
    if (GUIDES) stages.policy.see_belief(s.belief[step % 2]);
    Gates gates = {};  // the zeros keep the compiler from carrying these around the loop
    if (stages.owns_tile()) stages.read_belief(step, gates);
    if (!CROWDED) stages.chooser.stage();
    for (int i = 0; i < 2; i++) state[i] = stages.draw(step, i);
    GATHER(&s.hidden_inbox, step);

    if (stages.samples()) stages.sample_state(step, state);
    BARRIER();
    stages.keep_state(step);
    if (step == work.steps) break;

    stages.choose(step);
    BARRIER();
    stages.embed(step);
    BARRIER();
    announce(&s.belief_inbox);
    if (stages.owns_tile()) stages.update_belief(step, gates);
    GATHER(&s.belief_inbox, step);
  }

  if (stages.samples()) stages.keep_last_state(state);
  if (stages.owns_tile()) stages.keep_last_belief();
  if (CLUSTER > 1) TEAM_BARRIER();  // no block leaves while its words are on their way
}
