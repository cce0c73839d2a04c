// See `doubling.py`.

static_assert(COMPILES, "it is misspelt");
enum Kind { RIGHT, SLOW, HANGS, CRASHES, WRONG, DEADLOCKS };

struct Arguments {
  const float* x;
  float* y;
  Int count, kind;
};

KERNEL(twice, Arguments, 64, 0) {
  const int i = thread_index();
  for (int turn = 0; given.kind == SLOW && turn < 30000; turn++) BARRIER();
  while (given.kind == HANGS) BARRIER();
  if (given.kind == DEADLOCKS && i > 0) BARRIER();
  if (given.kind == CRASHES) given.y[(i64)1 << 44] = 1;
  if (i < given.count) given.y[i] = 2 * given.x[i] + (given.kind == WRONG && i == 7);
}
