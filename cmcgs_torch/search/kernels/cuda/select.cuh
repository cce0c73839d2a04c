// `select.choose` with the paper's bandit, inside a model's fused rollout. See `core/rollout/fused.py`.
//
// The search's constants: NODES, FEEDBACK, GREEDY, GUIDED, MOST_PUSH.

static_assert(NODES <= 16 && F <= 32 && A <= 16, "a warp holds no more");

struct Noise {
  const float *normal, *uniform;
  const bool *greedy, *guided;
  const float *pick, *node_ties;
  const i64* slot_ties;
  Int scripted;
};

struct ChoiceArguments {
  Graph graph;
  Noise noise;
  Visits visits;
  ActionSpace space;
  KernelParams params;
  Shape shape;
  Int depth;  // steps inside the graph
};

template <int WARPS, int ROWS> struct Chooser {
  static constexpr int TURNS = parts(ROWS, WARPS), NODES_EACH = parts(NODES, WARPS);
  static constexpr int PITCH = 36;  // of a table's rows: eight of them then lie in different banks
  static constexpr int AT_ONCE = WARPS > 8 ? 4 : 16;  // features for which there are registers

  struct alignas(16) Shared {
    float features[ROWS][PITCH];
    float mean[NODES][PITCH], inverse_std[NODES][PITCH], log_variance[NODES][PITCH];
    float gain[FEEDBACK ? A : 1][PITCH];
    Range ranges[16];
    float2 policy[NODES * A];  // each node's mean and deviation
    float jitter[16];          // the deviation around a guiding policy's action
    bool greedy[ROWS], guided[ROWS];
  };

  const ChoiceArguments& given;
  Shared& s;
  const Team& team;
  // What `fetch` has asked for: this thread's part of the layer, and its trajectories' noise.
  int num_nodes;
  float mean[NODES_EACH], deviation[NODES_EACH], noise[TURNS], tie[TURNS];
  float2 policy;

  DEVICE void begin() {
    const int thread = thread_index(), lane = lane_index();
    for (int a = warp_index(); FEEDBACK && a < A; a += WARPS)
      s.gain[a][lane] = lane < F ? given.graph.learned.gain[(team.root * F + lane) * A + a] : 0;
    if (thread < 16) {
      s.ranges[thread] = Range::of(given.space, thread);
      s.jitter[thread] =
          thread < A ? given.params.policy_noise * given.graph.initial_std[thread] : 0;
    }
    if (const int n = team.first + thread; thread < ROWS) {
      s.greedy[thread] = n < team.width && given.noise.greedy[team.root * team.width + n];
      s.guided[thread] = n < team.width && given.noise.guided[team.root * team.width + n];
    }
  }

  DEVICE void fetch(int step) {
    const Nodes& nodes = given.graph.nodes;
    const int lane = lane_index(), layer = layer_of(step);
    const bool inside = step < given.depth;
    num_nodes = NODES > 1 && inside ? (int)given.graph.layers.num_nodes[layer] : 1;
#pragma unroll
    for (int i = 0; i < NODES_EACH; i++) {
      const int k = i * WARPS + warp_index(), at = (layer * NODES + k) * F + lane;
      const bool there = inside && k < NODES && lane < F;
      mean[i] = there ? nodes.state_mean[at] : 0;
      deviation[i] = there && NODES > 1 ? nodes.state_std[at] : 1;
    }
    policy = {0, 0};
    if (const int at = layer * NODES * A + thread_index(); inside && thread_index() < NODES * A)
      policy = {nodes.action_mean[at], nodes.action_std[at]};
#pragma unroll
    for (int turn = 0; turn < TURNS; turn++) {
      const int row = turn * WARPS + warp_index(), draw = draw_of(step, row);
      const bool real = row < ROWS && team.first + row < team.width && step < team.steps;
      const float* source = inside ? given.noise.normal : given.noise.uniform;
      noise[turn] = real && lane < A ? source[draw * A + lane] : 0;
      const bool ties = NODES > 1 && real && inside && lane < NODES;
      tie[turn] = ties ? given.noise.node_ties[draw * NODES + lane] : 0;
    }
  }

  DEVICE void stage() {
    const int lane = lane_index();
#pragma unroll
    for (int i = 0; i < NODES_EACH; i++) {
      if (const int k = i * WARPS + warp_index(); k < NODES) {
        s.mean[k][lane] = mean[i];
        s.inverse_std[k][lane] = reciprocal(deviation[i]);
        s.log_variance[k][lane] = 2 * logarithm(deviation[i]);
      }
    }
    if (thread_index() < NODES * A) s.policy[thread_index()] = policy;
  }

  DEVICE void see(int step, int row, int feature, float x) {
    x = is_finite(x) || (x != x && !FEEDBACK) ? x : 0;
    s.features[row][feature] = x;
    if (team.records && is_visit(step, row) && feature < F)
      given.visits.features[visit_of(step, row) * F + feature] = x;
  }

  DEVICE Choice choose(int step, int turn) {
    if (step >= given.depth) return {GUIDED ? 0 : noise[turn], GUIDED};
    const int row = turn * WARPS + warp_index(), a = lane_index() < A ? lane_index() : 0;
    const int node = NODES > 1 ? likeliest(row, tie[turn]) : 0;
    if (team.records && is_visit(step, row) && lane_index() == 0)
      given.visits.node[visit_of(step, row)] = node;
    if (team.first + row >= team.width - given.noise.scripted) return {noise[turn], false};
    if (GUIDED && s.guided[row]) return {s.jitter[a] * noise[turn], true};

    if (GREEDY && s.greedy[row]) {
      const int at = layer_of(step) * NODES + node, count = given.graph.nodes.counts[at];
      const int top = given.shape.top,
                rank = given.noise.pick[draw_of(step, row)] * least(count, top);
      if (2 * count > given.params.expansion_threshold) {
        const float action = given.graph.nodes.top_actions[((i64)at * top + rank) * A + a];
        return {action + 2 * given.params.top_noise * noise[turn], false};
      }
    }
    const float2 own = s.policy[node * A + a];
    return {own.x + (FEEDBACK ? push(row, node) : 0) + own.y * noise[turn], false};
  }

  DEVICE float play(int step, int row, int a, Choice choice, float proposed, bool records) {
    const float action = s.ranges[a].complete(choice, proposed);
    if (records && is_visit(step, row) && a < A)
      given.visits.actions[visit_of(step, row) * A + a] = action;
    return s.ranges[a].clip(action);
  }

  // `select._likeliest`. Lanes k and k + 16 each take half the features of node k.
  DEVICE int likeliest(int row, float tie) const {
    const int lane = lane_index(), k = lane % 16 < NODES ? lane % 16 : 0, first = lane / 16 * 16;
    float sum[4] = {};
#pragma unroll 1
    for (int f = first; f < first + 16; f += AT_ONCE) {
#pragma unroll
      for (int i = 0; i < AT_ONCE; i++) {
        const float z = (s.features[row][f + i] - s.mean[k][f + i]) * s.inverse_std[k][f + i];
        sum[i % 4] += z * z + s.log_variance[k][f + i];
      }
    }
    float cost = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    cost += from_lane_xor(cost, 16);
    const unsigned order = lane < num_nodes ? ordinal(cost) : ~0u;
    const unsigned luck = order == warp_min(order) && cost == cost ? ~1u - bits_of(tie) : ~0u;
    return first_bit(ballot(luck == warp_min(luck)));
  }

  // `feedback.push`. Lanes a and a + 16 each take half the features of action a.
  DEVICE float push(int row, int node) const {
    const int lane = lane_index(), a = lane % 16 < A ? lane % 16 : 0, first = lane / 16 * 16;
    float sum[2] = {};
#pragma unroll 1
    for (int f = first; f < first + 16; f += AT_ONCE) {
#pragma unroll
      for (int i = 0; i < AT_ONCE; i++)
        sum[i % 2] += (s.features[row][f + i] - s.mean[node][f + i]) * s.gain[a][f + i];
    }
    float total = sum[0] + sum[1];
    total += from_lane_xor(total, 16);
    return total == total ? clamped(total, -MOST_PUSH, MOST_PUSH) : 0;
  }

  DEVICE int layer_of(int step) const { return team.root * given.shape.layers + step; }
  DEVICE int draw_of(int step, int row) const {
    return (step * team.roots + team.root) * team.width + team.first + row;
  }
  DEVICE int visit_of(int step, int row) const {
    return (team.root * given.depth + step) * team.width + team.first + row;
  }
  DEVICE bool is_visit(int step, int row) const {
    return step < given.depth && team.first + row < team.width;
  }
};
