// `graph.deepen`, in place, with one block a layer.

constexpr int THREADS = 512;

struct Arguments {
  Graph graph;
  Shape shape;
  float share;
  const bool* grew;  // [B], or null for all roots
};

KERNEL(deepen, Arguments, THREADS, 0) {
  const Graph& graph = given.graph;
  const int root = block_index() / given.shape.layers, layer = block_index() % given.shape.layers;
  if (given.grew && !given.grew[root]) return;
  const float credit = graph.worst_step[root] * given.share;
  const i64 ring = (i64)block_index() * given.shape.slots;
  for (int slot = thread_index(); slot < given.shape.slots; slot += THREADS)
    if (graph.samples.unfinished[ring + slot]) graph.samples.returns[ring + slot] += credit;
  if (layer == 0 && thread_index() == 0 && graph.best.unfinished[root])
    graph.best.returns[root] += credit;
}
