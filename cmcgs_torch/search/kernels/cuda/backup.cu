// `backup.backup`, with one block a layer. It works in place, but for the layers' counts.
//
// The constants: F, A.

constexpr int THREADS = 1024;  // and as many trajectories at a time
constexpr int IN_FLIGHT = 12;  // loads that a thread asks for before it waits

struct Arguments {
  Graph graph;
  Shape shape;
  Visits visits;  // [B, visited, N]
  RolloutStats stats;
  const float *rewards, *credits;  // [B, steps, N]. Without credits, each layer stores the return
  const i64* depth;                // [B]
  const float* limits;             // [2, A] of the stored actions
  i64* written;                    // [B, L]: the new counts
  Int visited, steps, width;
};

struct Shared {
  int reach[THREADS];    // the layers that a trajectory has visited: none if its return is lost
  bool broken[THREADS];  // whether it has a feature there that is not finite
  int slot[THREADS];     // where it lands in this layer, or -1
  unsigned counts[32];   // of each warp: those stored in any layer, above those stored in this one
  u64 best[32];
  unsigned worst[32];
};

DEVICE void find_broken(Shared& s, const float* features, int rows, i64 layer_stride) {
#pragma unroll 1
  for (int i = thread_index(); i < rows * F; i += THREADS) {
    const int reach = s.reach[i / F];
    float zero = 0;
#pragma unroll 1
    for (int first = 0; first < reach; first += IN_FLIGHT) {
#pragma unroll
      for (int layer = first; layer < first + IN_FLIGHT; layer++)
        zero += 0 * features[least(layer, reach - 1) * layer_stride + i];
    }
    if (zero != 0) s.broken[i / F] = true;
  }
}

// Copy each of `rows` rows to its slot, through `change(value, column)`.
template <int COLUMNS, class Change>
DEVICE void copy_to_slots(const Shared& s, const float* source, float* ring, int rows,
                          Change change) {
  constexpr int BATCH = least(IN_FLIGHT, COLUMNS);
  const int count = rows * COLUMNS;
#pragma unroll 1
  for (int first = thread_index(); first < count; first += BATCH * THREADS) {
    float x[BATCH];
#pragma unroll
    for (int j = 0; j < BATCH; j++) x[j] = source[least(first + j * THREADS, count - 1)];
#pragma unroll
    for (int j = 0; j < BATCH; j++) {
      const int i = first + j * THREADS, slot = i < count ? s.slot[i / COLUMNS] : -1;
      if (slot >= 0) ring[slot * COLUMNS + i % COLUMNS] = change(x[j], i % COLUMNS);
    }
  }
}

DEVICE float limited(const Arguments& given, float action, int a) {
  return clamped(action, given.limits[a], given.limits[A + a]);
}

// Update a root's best trajectory and its worst last step, from each thread's own.
DEVICE void keep_extremes(const Arguments& given, Shared& s, int root, u64 best, unsigned worst) {
  const Best& kept = given.graph.best;
  const float to_beat = kept.returns[root];
  best = warp_min(best), worst = warp_min(worst);
  if (lane_index() == 0) s.best[warp_index()] = best, s.worst[warp_index()] = worst;
  BARRIER();
  best = warp_min(s.best[lane_index()]), worst = warp_min(s.worst[lane_index()]);
  if (thread_index() == 0 && is_finite(from_ordinal(worst)))
    given.graph.worst_step[root] = from_ordinal(worst);

  const float top = from_ordinal(~best >> 32);
  if (best == ~0ull || !(top > to_beat)) return;
  const int n = (unsigned)best, layers = given.shape.layers;
  const i64 row = (i64)root * given.width + n;
  const int reach = least(given.stats.length[row], given.depth[root]);
  for (int i = thread_index(); i < layers * A; i += THREADS) {
    const i64 visit = ((i64)root * given.visited + i / A) * given.width + n;
    kept.actions[(i64)root * layers * A + i] =
        i / A < reach ? limited(given, given.visits.actions[visit * A + i % A], i % A) : 0;
  }
  if (thread_index() == 0)
    kept.returns[root] = top, kept.unfinished[root] = given.stats.unfinished[row];
}

KERNEL(backup, Arguments, THREADS, sizeof(Shared)) {
  Shared& s = shared<Shared>();
  const Samples& samples = given.graph.samples;
  const int thread = thread_index(), width = given.width, slots = given.shape.slots;
  const int at = block_index(), root = at / given.shape.layers, layer = at % given.shape.layers;
  const int depth = given.depth[root];
  const i64 ring = (i64)at * slots, first_visit = (i64)root * given.visited * width;
  i64 written = given.graph.layers.written[at], numbered = given.graph.layers.written[at - layer];
  u64 best = ~0ull;  // the highest return, and of equals the first
  unsigned worst = ordinal(infinity());

#pragma unroll 1
  for (int first = 0; first < width && layer < least(depth, given.visited); first += THREADS) {
    const int n = first + thread, rows = least(THREADS, width - first);
    const i64 row = (i64)root * width + least(n, width - 1);
    const float returns = given.stats.returns[row];
    const bool unfinished = given.stats.unfinished[row];
    s.reach[thread] = n < width && is_finite(returns) ? least(given.stats.length[row], depth) : 0;
    s.broken[thread] = false;
    BARRIER();
    find_broken(s, given.visits.features + (first_visit + first) * F, rows, (i64)width * F);
    BARRIER();

    // Count the trajectories before this one. Of those that land on one slot, the last stays.
    const int reach = s.broken[thread] ? 0 : s.reach[thread];
    const bool sound = reach > 0, here = reach > layer;
    const unsigned all_sound = ballot(sound), all_here = ballot(here);
    const auto count = [&](unsigned lanes) {
      return count_bits(all_sound & lanes) << 16 | count_bits(all_here & lanes);
    };
    if (lane_index() == 0) s.counts[warp_index()] = count(~0u);
    BARRIER();
    const unsigned counts = s.counts[lane_index()], total = warp_sum(counts);
    const unsigned before =
        warp_sum(lane_index() < warp_index() ? counts : 0) + count(lanes_below());
    const int rank = before & 0xFFFF, added = total & 0xFFFF;
    const int slot = here && rank >= added - slots ? ((int)(written % slots) + rank) % slots : -1;
    s.slot[thread] = slot;

    const i64 visit = first_visit + (i64)layer * width + first;
    if (slot >= 0) {
      const i64 step = ((i64)root * given.steps + layer) * width + n;
      const float credit = given.credits ? given.credits[step] : returns,
                  reward = given.rewards[step];
      samples.node[ring + slot] = given.visits.node[visit + thread];
      samples.returns[ring + slot] = credit;
      samples.rewards[ring + slot] = reward;
      samples.unfinished[ring + slot] = unfinished;
      samples.trajectory[ring + slot] = numbered + (before >> 16) + 1;
    }
    if (sound && layer == 0) {
      const u64 key = (u64)~ordinal(returns) << 32 | n;
      const unsigned last = unfinished ? ordinal(given.stats.last_reward[row]) : ~0u;
      best = key < best ? key : best, worst = last < worst ? last : worst;
    }
    written += added, numbered += total >> 16;
    BARRIER();

    copy_to_slots<F>(s, given.visits.features + visit * F, samples.features + ring * F, rows,
                     [](float x, int) { return x; });
    copy_to_slots<A>(s, given.visits.actions + visit * A, samples.actions + ring * A, rows,
                     [&](float x, int a) { return limited(given, x, a); });
  }
  if (thread == 0) given.written[at] = written;
  if (layer == 0) keep_extremes(given, s, root, best, worst);
}
