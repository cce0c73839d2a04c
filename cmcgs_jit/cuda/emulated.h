// `device.cuh` for a CPU, so that the shipped kernels can be tested without a GPU.
//
// Each thread is a fibre. One warp runs until it has to wait, and a seed decides which runs next,
// so a missing barrier shows as a changed result. Shared memory starts as NaN. Words that are sent
// to another block come at once, or as late as possible.

#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <memory>
#include <random>
#include <vector>

typedef long long i64;
typedef unsigned long long u64;
struct alignas(8) uint2 { unsigned x, y; };
struct alignas(16) uint4 { unsigned x, y, z, w; };
struct alignas(8) float2 { float x, y; };
struct alignas(16) float4 { float x, y, z, w; };

namespace emulated {

// As in `emulation.py`.
struct Schedule { int seed, resident, dropped; };
enum Status { FINE, DEADLOCK, BAD_INBOX, LEFT_TOO_SOON, OVERRUN };

struct Grid { int blocks, threads, cluster, shared_bytes; };
struct Meeting { unsigned arrived = 0, round = 0; };
struct Warp : Meeting { unsigned in[32][6], out[32]; float sum[32][4]; };
struct Inbox { unsigned phase; short expected, bytes; };  // in the place of an mbarrier
struct Parcel { unsigned* place; unsigned value; Inbox* inbox; };

struct Block : Meeting {
  int index, running;
  bool any[2] = {};
  Meeting cluster;
  std::vector<uint4> memory;
  std::vector<Warp> warps;
  std::vector<Parcel> parcels;
};

struct Fibre {
  jmp_buf context;
  Block* block;
  int index;
  const unsigned* watched = nullptr;  // it sleeps while that word holds `seen`
  unsigned seen;
  bool started = false, done = false, polled = false;
};

constexpr int STACK = 32 << 10, GUARD = 64;
static Grid grid;
static Schedule schedule;
static Status status;
static jmp_buf scheduler;
static Fibre* self;
static std::function<void()> kernel;

// What a fibre does.

inline void pause() {
  if (!_setjmp(self->context)) _longjmp(scheduler, 1);
}
inline void fail(Status why) {
  status = why;
  pause();
}
inline void sleep_on(const unsigned* word) {
  self->watched = word, self->seen = *word;
  pause();
  self->watched = nullptr;
}
// Wait for `count` fibres. The last to arrive calls `last`.
template <class Last> void meet(Meeting& meeting, unsigned count, Last last) {
  if (++meeting.arrived < count) return sleep_on(&meeting.round);
  last();
  meeting.arrived = 0, meeting.round++;
}
inline bool barrier(bool x, int line) {
  if (line == schedule.dropped) return x;
  Block& block = *self->block;
  const int turn = block.round % 2;
  block.any[turn] |= x;
  meet(block, grid.threads, [&] { block.any[1 - turn] = false; });
  return block.any[turn];
}

inline Warp& warp() { return self->block->warps[self->index / 32]; }
template <class Rule> unsigned exchange(unsigned x, Rule rule) {
  Warp& own = warp();
  own.in[self->index % 32][0] = x;
  meet(own, 32, [&] { rule(own); });
  return own.out[self->index % 32];
}
template <class Rule> unsigned reduce(unsigned x, Rule rule) {
  return exchange(x, [&](Warp& own) {
    unsigned total = own.in[0][0];
    for (int lane = 1; lane < 32; lane++) total = rule(total, own.in[lane][0]);
    std::fill_n(own.out, 32, total);
  });
}

inline Block& sibling(int rank) { return self->block[rank - self->block->index % grid.cluster]; }
template <class T> T* in(Block& other, T* p) {
  return (T*)((char*)other.memory.data() + ((char*)p - (char*)self->block->memory.data()));
}
inline void settle(Inbox* inbox) {
  if (inbox->expected && !inbox->bytes) inbox->expected = 0, inbox->phase++;
}
inline void deliver(Parcel parcel) {
  *parcel.place = parcel.value, parcel.inbox->bytes -= 4;
  settle(parcel.inbox);
}

// What the scheduler does.

inline void enter() {
  kernel();
  self->done = true, self->block->running--;
  _longjmp(scheduler, 1);
}
inline void resume(Fibre& fibre, char* stack) {
  self = &fibre;
  if (_setjmp(scheduler)) return;
  if (fibre.started) _longjmp(fibre.context, 1);
  static ucontext_t start;
  if (!start.uc_stack.ss_size) getcontext(&start);
  fibre.started = true, start.uc_stack = {stack, 0, STACK};
  makecontext(&start, enter, 0);
  setcontext(&start);
}

// Run a warp's fibres until all wait for other warps. Returns whether any moved.
inline bool run_warp(Fibre* fibres, char* stacks) {
  bool moved = false;
  for (bool again = true; again && !status;) {
    again = false;
    for (int turn = 0; turn < 32 && !status; turn++) {
      const int lane = schedule.seed % 2 ? 31 - turn : turn;
      Fibre& fibre = fibres[lane];
      if (fibre.done || fibre.polled || (fibre.watched && *fibre.watched == fibre.seen)) continue;
      resume(fibre, stacks + lane * STACK);
      moved = again = true;
    }
  }
  for (int lane = 0; lane < 32; lane++) fibres[lane].polled = false;
  return moved;
}

// Run `count` blocks at once, to their end.
inline void run_wave(int first, int count, std::mt19937& random) {
  std::vector<Block> blocks(count);
  std::vector<Fibre> fibres(count * grid.threads);
  std::unique_ptr<char[]> stacks(new char[fibres.size() * STACK]);
  for (int b = 0; b < count; b++) {
    blocks[b].index = first + b, blocks[b].running = grid.threads;
    blocks[b].memory.assign((grid.shared_bytes + 15) / 16 + GUARD, {~0u, ~0u, ~0u, ~0u});
    blocks[b].warps.resize(grid.threads / 32);
  }
  for (size_t t = 0; t < fibres.size(); t++)
    fibres[t].block = &blocks[t / grid.threads], fibres[t].index = t % grid.threads;
  std::vector<size_t> order(fibres.size() / 32);
  std::iota(order.begin(), order.end(), 0);
  if (schedule.seed == 1) std::reverse(order.begin(), order.end());

  for (bool moved = true; moved && !status;) {
    moved = false;
    if (schedule.seed > 1) std::shuffle(order.begin(), order.end(), random);
    for (size_t w : order) {
      const bool rests = schedule.seed > 1 && moved && random() % 2;
      if (!rests) moved |= run_warp(&fibres[32 * w], &stacks[32 * w * STACK]);
    }
    for (Block& block : blocks) {
      if (moved || block.parcels.empty()) continue;
      if (!block.running) status = LEFT_TOO_SOON;
      for (Parcel parcel : block.parcels) deliver(parcel);
      block.parcels.clear(), moved = true;
    }
  }
  for (Block& block : blocks) {
    if (block.running && !status) status = DEADLOCK;
    for (int i = 1; i <= GUARD; i++)
      if (~block.memory.end()[-i].x && !status) status = OVERRUN;
  }
}

inline int run(Grid shape, Schedule order, std::function<void()> body) {
  grid = shape, schedule = order, kernel = body, status = FINE;
  std::mt19937 random(schedule.seed);
  const int resident = std::max(1, schedule.resident / grid.cluster) * grid.cluster;
  for (int first = 0; first < grid.blocks && !status; first += resident)
    run_wave(first, std::min(resident, grid.blocks - first), random);
  return status;
}

template <class To, class From> To recast(From x) {
  To y;
  memcpy(&y, &x, sizeof y);
  return y;
}

}  // namespace emulated

#define DEVICE inline
#define BARRIER() emulated::barrier(false, __LINE__)
#define BARRIER_OR(x) emulated::barrier(x, __LINE__)

#define KERNEL(...) CLUSTER_KERNEL(1, __VA_ARGS__)
#define CLUSTER_KERNEL(cluster, name, Arguments, threads, shared_bytes)                        \
  static void name##_body(const Arguments&);                                                   \
  extern "C" {                                                                                 \
  int name##_shape[3] = {threads, shared_bytes, sizeof(Arguments)};                            \
  int name(int blocks, const emulated::Schedule* schedule, const Arguments* given) {           \
    const emulated::Grid grid = {blocks, threads, cluster, shared_bytes};                      \
    return emulated::run(grid, *schedule, [=] { name##_body(*given); });                       \
  }                                                                                            \
  }                                                                                            \
  static void name##_body(const Arguments& given)

template <class T> T& shared() {
  return *reinterpret_cast<T*>(emulated::self->block->memory.data());
}
inline int thread_index() { return emulated::self->index; }
inline int block_index() { return emulated::self->block->index; }
inline int block_count() { return emulated::grid.blocks; }

// A GPU's arithmetic gives one NaN only.
inline unsigned bits_of(float x) { return x != x ? 0x7FFFFFFF : emulated::recast<unsigned>(x); }
inline float float_of(unsigned x) { return emulated::recast<float>(x); }
inline int count_bits(unsigned x) { return __builtin_popcount(x); }
inline int first_bit(unsigned x) { return __builtin_ffs(x) - 1; }
inline float reciprocal(float x) { return 1 / x; }
inline float square_root(float x) { return sqrtf(x); }
inline float power_of_two(float x) { return exp2f(x); }
inline float binary_log(float x) { return log2f(x); }
inline unsigned short half_of(float x) { return emulated::recast<unsigned short>((_Float16)x); }

inline unsigned ballot(bool x) {
  return emulated::reduce(unsigned(x) << thread_index() % 32, std::bit_or<>());
}
inline float from_lane_xor(float x, int mask) {
  return float_of(emulated::exchange(bits_of(x), [=](emulated::Warp& warp) {
    for (int lane = 0; lane < 32; lane++) warp.out[lane] = warp.in[lane ^ mask][0];
  }));
}
inline unsigned warp_min(unsigned x) {
  return emulated::reduce(x, [](unsigned a, unsigned b) { return std::min(a, b); });
}
inline unsigned warp_sum(unsigned x) { return emulated::reduce(x, std::plus<>()); }

// The fragments of mma.m16n8k16, laid out as in the PTX manual. Checks would double its time.
__attribute__((noinline, no_sanitize("bounds", "alignment")))
inline void mma(float (&c)[4], uint4 a, uint2 b) {
  emulated::Warp& warp = emulated::warp();
  const int own = thread_index() % 32;
  memcpy(warp.in[own], &a, 16), memcpy(warp.in[own] + 4, &b, 8);
  emulated::meet(warp, 32, [&] {
    typedef float Row __attribute__((vector_size(32)));
    float left[16][16];
    Row right[16];
    for (int lane = 0; lane < 32; lane++) {
      _Float16 x[12];
      memcpy(x, warp.in[lane], sizeof x);
      const int g = lane / 4, k = lane % 4 * 2;
      for (int i = 0; i < 8; i++) left[g + i / 2 % 2 * 8][k + i % 2 + i / 4 * 8] = x[i];
      for (int i = 0; i < 4; i++) right[k + i % 2 + i / 2 * 8][g] = x[8 + i];
    }
    for (int row = 0; row < 16; row++) {
      Row sum = {};
      for (int k = 0; k < 16; k++) sum += left[row][k] * right[k];
      for (int n = 0; n < 8; n++) warp.sum[row % 8 * 4 + n / 2][row / 8 * 2 + n % 2] = sum[n];
    }
  });
  for (int i = 0; i < 4; i++) c[i] += warp.sum[own][i];
}

inline uint4 stream(const uint4* p) { return *p; }
inline uint4 reload(const uint4* p) { return *p; }

inline void increment(unsigned* counter) { ++*counter; }
inline unsigned arrive(unsigned* counter) { return (*counter)++; }
inline float fresh(const float* p) { return *p; }
inline void post(u64* p, u64 x) { *p = x; }
inline u64 poll(const u64* p) {
  if (!*p) emulated::self->polled = true, emulated::pause();
  return *p;
}

inline void open_inbox(u64* inbox) { *(emulated::Inbox*)inbox = {0, 0, 0}; }
inline void cluster_barrier() {
  const int fibres = emulated::grid.cluster * emulated::grid.threads;
  emulated::meet(emulated::sibling(0).cluster, fibres, [] {});
}
inline void send(int rank, unsigned* p, unsigned x, u64* inbox) {
  using namespace emulated;
  Block& to = sibling(rank);
  const Parcel parcel{in(to, p), x, (Inbox*)in(to, inbox)};
  if (!to.running) fail(LEFT_TOO_SOON);
  if (parcel.inbox->phase == ~0u) fail(BAD_INBOX);  // it has not been opened
  if (schedule.seed % 4 == 3) to.parcels.push_back(parcel);
  else deliver(parcel);
}
inline void expect(u64* inbox, int bytes) {
  auto* own = (emulated::Inbox*)inbox;
  if (own->expected) emulated::fail(emulated::BAD_INBOX);
  own->expected = 1, own->bytes += bytes;
  emulated::settle(own);
}
inline void await(u64* inbox, int parity) {
  auto* own = (emulated::Inbox*)inbox;
  while (own->phase % 2 == (unsigned)parity) emulated::sleep_on(&own->phase);
}
