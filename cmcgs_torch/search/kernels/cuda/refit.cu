// `refit.refit` with the paper's bandit or the softmax, in place, with one block a layer.
//
// One sort puts each node's samples side by side, best first. A "place" counts in that order.
//
// The sizes: F, A, NODES, and PLACES, a power of two that holds the slots. The rules: SOFTMAX,
// FEEDBACK, and the constants of `refit.py`, `weights.py` and `feedback.py`.

constexpr int THREADS = 512, WARPS = THREADS / 32;
constexpr int RUN = PLACES / WARPS;        // places that a warp sums
constexpr int IN_FLIGHT = least(RUN, 16);  // loads that a thread asks for before it waits
constexpr float EPSILON = 1.0f / (1 << 23);

struct Arguments {
  Graph graph;
  Shape shape;
  KernelParams params;
  float* unpushed;  // [B, L, S, A]: with feedback, room for the actions without it
};

struct Sums {
  float plain, squares, weighted;
  DEVICE void operator+=(Sums x) { plain += x.plain, squares += x.squares, weighted += x.weighted; }
};

struct Shared {
  u64 key[PLACES];  // the node, above the falling return, above the rank among ties
  float weight[PLACES];
  unsigned short slot[PLACES];
  int first[NODES + 1], elites[NODES];  // node k has the places from first[k] to first[k + 1]
  Sums partial[WARPS + NODES][32];      // of warp w's places in node k, at w + k

  DEVICE int node(int place) const { return key[place] >> 48; }
  DEVICE float returns(int place) const { return from_ordinal(~key[place] >> 16); }
  DEVICE int count(int k) const { return first[k + 1] - first[k]; }
  DEVICE int stored() const { return first[NODES]; }
};

// Sort the layer's samples, with a bitonic network, and find where each node's begin.
DEVICE void rank_samples(const Arguments& given, Shared& s) {
  const Graph& graph = given.graph;
  const int thread = thread_index(), slots = given.shape.slots;
  for (int tie = thread; tie < PLACES; tie += THREADS) {
    const i64 at = (i64)block_index() * slots + graph.slot_ties[least(tie, slots - 1)];
    const i64 node = graph.samples.node[at];
    const u64 key = (u64)node << 48 | (u64)~ordinal(graph.samples.returns[at]) << 16 | tie;
    s.key[tie] = tie < slots && node >= 0 ? key : ~0ull;
  }
  BARRIER();
#pragma unroll 1
  for (int size = 2; size <= PLACES; size *= 2) {
#pragma unroll 1
    for (int gap = size / 2; gap; gap /= 2) {
      for (int pair = thread; pair < PLACES / 2; pair += THREADS) {
        const int low = 2 * pair - (pair & (gap - 1)), high = low + gap;
        const u64 a = s.key[low], b = s.key[high];
        if ((a > b) == !(low & size)) s.key[low] = b, s.key[high] = a;
      }
      BARRIER();
    }
  }
  for (int place = thread; place <= PLACES; place += THREADS) {
    const int node = place < PLACES ? least(s.node(place), NODES) : NODES;
    for (int k = place ? s.node(place - 1) + 1 : 0; k <= node; k++) s.first[k] = place;
    if (node < NODES) s.slot[place] = graph.slot_ties[s.key[place] & 0xFFFF];
  }
}

// Sum `terms(place)` over each node's places, in a fixed order. A lane takes one column.
template <class Terms> DEVICE void sum_by_node(Shared& s, Terms terms) {
  BARRIER();
  const int begin = warp_index() * RUN, end = least(begin + RUN, s.stored());
  Sums sum = {};
#pragma unroll 1
  for (int first = begin; first < end; first += IN_FLIGHT) {
    Sums x[IN_FLIGHT];
#pragma unroll
    for (int i = 0; i < IN_FLIGHT; i++) x[i] = terms(least(first + i, end - 1));
#pragma unroll
    for (int i = 0; i < IN_FLIGHT; i++) {
      const int place = first + i;
      if (place >= end) break;
      sum += x[i];
      if (const int k = s.node(place); place + 1 == least(end, s.first[k + 1]))
        s.partial[warp_index() + k][lane_index()] = sum, sum = {};
    }
  }
  BARRIER();
}

// This lane's column of the last `sum_by_node`, for a node that has samples.
DEVICE Sums total_of(const Shared& s, int k) {
  Sums sum = {};
#pragma unroll 1
  for (int warp = s.first[k] / RUN; warp <= (s.first[k + 1] - 1) / RUN; warp++)
    sum += s.partial[warp + k][lane_index()];
  return sum;
}

DEVICE float variance_of(Sums sum, int count) {
  const float mean = sum.plain / count;
  return sum.squares / count - mean * mean;
}

// `refit._states`. The deviations hold variances until their floor is known.
DEVICE void fit_states(const Arguments& given, Shared& s) {
  const float* features = given.graph.samples.features + (i64)block_index() * given.shape.slots * F;
  float* means = given.graph.nodes.state_mean + (i64)block_index() * NODES * F;
  float* deviations = given.graph.nodes.state_std + (i64)block_index() * NODES * F;
  float spread = 0;
#pragma unroll 1
  for (int column = lane_index(); column - lane_index() < F; column += 32) {
    const int f = least(column, F - 1);
    const float origin = features[f];
    sum_by_node(s, [&](int place) {
      const float x = features[s.slot[place] * F + f] - origin;
      return Sums{x, x * x, 0};
    });
    Sums of_layer = {};
#pragma unroll 1
    for (int k = 0; k < NODES; k++) {
      if (!s.count(k) || column >= F) continue;
      const Sums sum = total_of(s, k);
      of_layer += sum;
      if (k % WARPS != warp_index()) continue;
      means[k * F + f] = origin + sum.plain / s.count(k);
      deviations[k * F + f] = variance_of(sum, s.count(k));
    }
    spread += variance_of(of_layer, s.stored());
  }
  const float floor = MIN_STATE_STD * MIN_STATE_STD * warp_sum(spread) / F;
  for (int k = warp_index(); k < NODES; k += WARPS)
    for (int f = lane_index(); f < F && s.count(k); f += 32)
      deviations[k * F + f] =
          sqrtf(clamped(deviations[k * F + f], floor > 0 ? floor : 1, infinity()));
}

// Write the layer's actions without what `feedback.push` adds for their states.
DEVICE void remove_feedback(const Arguments& given, const Shared& s) {
  const Graph& graph = given.graph;
  const float* gain = graph.learned.gain + (i64)(block_index() / given.shape.layers) * F * A;
  BARRIER();
#pragma unroll 1
  for (int i = thread_index(); i < s.stored() * A; i += THREADS) {
    const int place = i / A, a = i % A;
    const i64 at = (i64)block_index() * given.shape.slots + s.slot[place];
    const float* centre = graph.nodes.state_mean + ((i64)block_index() * NODES + s.node(place)) * F;
    float push = 0;
#pragma unroll 16
    for (int f = 0; f < F; f++)
      push += (graph.samples.features[at * F + f] - centre[f]) * gain[f * A + a];
    push = push == push ? clamped(push, -MOST_PUSH, MOST_PUSH) : 0;
    given.unpushed[at * A + a] = graph.samples.actions[at * A + a] - push;
  }
}

// The samples of one node, for one warp. A rank counts from the best, which is 0.
struct Node {
  Shared& s;
  const int k, first = s.first[k], count = s.count(k);
  const float best = s.returns(first);

  DEVICE float returns(int rank) const { return s.returns(first + rank); }
  DEVICE float gap(int rank) const { return best - returns(rank); }

  template <class Term> DEVICE float sum(int ranks, Term term) const {
    float total = 0;
#pragma unroll 1
    for (int rank = lane_index(); rank < ranks; rank += 32) total += term(rank);
    return warp_sum(total);
  }

  // Give the first `ranks` samples weights in proportion to `weight(rank)`, and the others none.
  template <class Weight> DEVICE void weigh(int ranks, Weight weight) {
    const float total = sum(ranks, weight);
#pragma unroll 1
    for (int rank = lane_index(); rank < count; rank += 32)
      s.weight[first + rank] = rank < ranks ? weight(rank) / total : 0;
    if (lane_index() == 0) s.elites[k] = ranks;
  }

  // `refit._history` and `Bandit.mean`.
  DEVICE void weigh_elites(const KernelParams& params) {
    const float worst = returns(count - 1);
    const bool tied = best - worst <= ROUNDING * EPSILON * fabsf(best);
    const int share = most(count * params.elite_ratio_fixed_point >> ELITE_BITS, MIN_ELITES);
    weigh(tied ? count : least(share, count),
          [&](int rank) { return tied ? 1 : returns(rank) - worst; });
  }

  // `weights.softmax_weights`.
  DEVICE void weigh_by_softmax(const KernelParams& params) {
    const float lowest = best > LEAST_ALLOWED ? LEAST_ALLOWED : -infinity();
    const int ranks = sum(count, [&](int rank) { return returns(rank) > lowest; });
    const int equal = sum(ranks, [&](int rank) { return gap(rank) == 0; });
    const float median = equal < ranks ? gap(equal + (ranks - equal - 1) / 2) : 0;
    const int usual = sum(ranks, [&](int rank) { return gap(rank) <= OUTLIER * median; });
    const float mean = sum(usual, [&](int rank) { return gap(rank); }) / usual;
    const float spread = sqrtf(
        sum(usual, [&](int rank) { return (gap(rank) - mean) * (gap(rank) - mean); }) / usual);
    const float unit = spread > 0 ? spread : 1;
    weigh(ranks, [&](int rank) { return exponential(-gap(rank) / unit / params.temperature); });
  }
};

// `Bandit.mean` and `Bandit.variance`, or those of `Softmax`, from the layer's `actions` [S, A].
DEVICE void fit_policies(const Arguments& given, Shared& s, const float* actions) {
  const Graph& graph = given.graph;
  const KernelParams& params = given.params;
#pragma unroll 1
  for (int column = lane_index(); column - lane_index() < A; column += 32) {
    const int a = least(column, A - 1);
    sum_by_node(s, [&](int place) {
      const int k = s.node(place);
      const float action = actions[s.slot[place] * A + a];
      const float elite = place - s.first[k] < s.elites[k] ? action : 0;
      return Sums{elite, elite * elite, s.weight[place] * action};
    });
#pragma unroll 1
    for (int k = warp_index(); k < NODES; k += WARPS) {
      if (2 * s.count(k) <= params.expansion_threshold || column >= A) continue;
      const i64 at = ((i64)block_index() * NODES + k) * A + a;
      const Sums sum = total_of(s, k);
      float mean = sum.weighted, deviation = graph.nodes.action_std[at];
      if (SOFTMAX) {
        mean = clamped(mean, graph.learned.limits[a], graph.learned.limits[A + a]);
      } else {
        const float elites = s.elites[k], prior = graph.initial_std[a];
        const float scatter = fmaxf(sum.squares - 2 * mean * sum.plain + elites * mean * mean, 0);
        deviation =
            sqrtf((params.beta * prior * prior + scatter / 2) / (params.alpha + elites / 2 - 1));
      }
      graph.nodes.action_mean[at] = mean;
      graph.nodes.action_std[at] = clamped(deviation, MIN_ACTION_STD, MAX_ACTION_STD);
    }
  }
}

DEVICE void keep_top_actions(const Arguments& given, const Shared& s, const float* actions) {
  const int top = given.shape.top;
  for (int i = thread_index(); top && i < s.stored() * A; i += THREADS) {
    const int place = i / A, a = i % A, k = s.node(place), rank = place - s.first[k];
    const i64 at = ((i64)block_index() * NODES + k) * top + rank;
    if (rank < top) given.graph.nodes.top_actions[at * A + a] = actions[s.slot[place] * A + a];
  }
}

KERNEL(refit, Arguments, THREADS, sizeof(Shared)) {
  Shared& s = shared<Shared>();
  rank_samples(given, s);
  BARRIER();
  if (const int k = thread_index(); k < NODES)
    given.graph.nodes.counts[(i64)block_index() * NODES + k] = s.count(k);
  if (!s.stored()) return;

  for (int k = warp_index(); k < NODES; k += WARPS) {
    if (!s.count(k)) continue;
    if (SOFTMAX)
      Node{s, k}.weigh_by_softmax(given.params);
    else
      Node{s, k}.weigh_elites(given.params);
  }
  fit_states(given, s);
  if (FEEDBACK) remove_feedback(given, s);
  const float* actions = FEEDBACK ? given.unpushed : given.graph.samples.actions;
  actions += (i64)block_index() * given.shape.slots * A;
  fit_policies(given, s, actions);
  keep_top_actions(given, s, actions);
}
