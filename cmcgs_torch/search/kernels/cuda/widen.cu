// `widen.py` around the Ward of `merging.cuh`: the layers that are due share all blocks.
//
// It works in place, but for the layers' counts, from which a late block must learn its job.
//
// The constants: NODES, A, and those of `merging.cuh`.

struct Arguments {
  Graph graph;
  Shape shape;
  KernelParams params;
  const i64* depth;           // [B], or null while every root searches
  u64* mail;                  // [B, L, MAIL], zeros
  float4* scratch;            // [blocks, POINTS, 8], unless CENTRES_SHARED
  i64 *num_nodes, *retry_at;  // [B, L]: the new counts
  Int problems;               // B × L, and at most the number of blocks
};

DEVICE int samples_in(const Arguments& given, int at) {
  const i64 written = given.graph.layers.written[at];
  return written < given.shape.slots ? (int)written : given.shape.slots;
}

// `widen.due_layers`.
DEVICE bool is_due(const Arguments& given, int at) {
  const Layers& layers = given.graph.layers;
  const i64 nodes = layers.num_nodes[at];
  const bool earned =
      nodes < NODES && (nodes + 1) * given.params.expansion_threshold <= samples_in(given, at);
  const bool searches = !given.depth || given.depth[at / given.shape.layers] > 0;
  return earned & searches & (layers.written[at] >= layers.retry_at[at]) &
         (at % given.shape.layers > 0);
}

// Count the layers that are due. The one of that `number` among them goes to `found`.
DEVICE int count_due(const Arguments& given, int number, int& found) {
  int due = 0;
#pragma unroll 1
  for (int first = 0; first < given.problems; first += 32) {
    const int at = first + lane_index();
    const bool own = at < given.problems && is_due(given, at);
    const unsigned all = ballot(own);
    const unsigned hit = ballot(own && due + count_bits(all & lanes_below()) == number);
    if (hit) found = first + first_bit(hit);
    due += count_bits(all);
  }
  return due;
}

// `widen.apply_clusters`: take a layer's clusters as its nodes, unless one is too small.
DEVICE void apply_clusters(const Arguments& given, Ward& s, int at, const int (&label)[EACH]) {
  const Graph& graph = given.graph;
  const int thread = thread_index(), wanted = graph.layers.num_nodes[at] + 1;
  const i64 threshold = given.params.expansion_threshold;
  const bool refused = BARRIER_OR(thread < wanted && 2 * s.members[thread] < threshold);
  if (thread == 0) {
    given.num_nodes[at] = wanted - refused;
    given.retry_at[at] =
        refused ? graph.layers.written[at] + (threshold + 1) / 2 : graph.layers.retry_at[at];
  }
  if (refused) return;
  for (int e = 0; e < EACH; e++)
    if (const int slot = e * THREADS + thread; slot < given.shape.slots)
      graph.samples.node[(i64)at * given.shape.slots + slot] = label[e];
  for (int i = thread; i < NODES * A; i += THREADS) {  // these are new, and inherit no policy
    graph.nodes.action_mean[(i64)at * NODES * A + i] = 0;
    graph.nodes.action_std[(i64)at * NODES * A + i] = graph.initial_std[i % A];
  }
}

KERNEL(widen, Arguments, THREADS, sizeof(Ward)) {
  Ward& s = shared<Ward>();
  const Layers& layers = given.graph.layers;
  if (const int own = block_index();
      thread_index() == 0 && own < given.problems && !is_due(given, own))
    given.num_nodes[own] = layers.num_nodes[own], given.retry_at[own] = layers.retry_at[own];

  int at = -1;
  const int due = count_due(given, -1, at);
  if (!due) return;
  const int team = block_count() / due, member = block_index() % team;
  count_due(given, block_index() / team, at);
  if (at < 0) return;

  const int count = samples_in(given, at);
  float4* centres = CENTRES_SHARED ? s.centres : given.scratch + (i64)block_index() * POINTS * 8;
  load_points(s, centres, given.graph.samples.features + (i64)at * given.shape.slots * F, count);
  build_tree(s, centres, count, member, team, given.mail + (i64)at * MAIL);
  if (member > 0) return;
  int label[EACH];
  cut_tree(s, count, layers.num_nodes[at] + 1, label);
  apply_clusters(given, s, at, label);
}
