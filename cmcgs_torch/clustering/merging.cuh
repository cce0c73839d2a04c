// Ward's clustering in rounds, as in `merging.py`, but in float32.
//
// Each block of a problem's team keeps all centres, and makes all merges for itself. The blocks
// share only the search for nearest clusters, and only in large rounds. A search is repeated only
// for a stale cluster: one that merged, or whose nearest did. If a result does not arrive in time,
// member 0 goes on alone. So the labels depend neither on the team's size nor on when its blocks
// run, and no block waits for ever.
//
// The constants: POINTS at most, F, MAIL words for a team's messages, and CENTRES_SHARED.

static_assert(POINTS <= 1024 && F <= 32, "a block holds no more");
constexpr int THREADS = 512, WARPS = THREADS / 32;
constexpr int EACH = parts(POINTS, THREADS);  // clusters of a thread
constexpr int IN_FLIGHT = 32;                 // loads that a thread asks for before it waits
constexpr int WORTH_SHARING = 1024;           // pairs of clusters in a round
constexpr int PATIENCE = 1024;                // polls, or about 0.4 ms

// A cluster is named after its first point.
struct Ward {
  float4 centres[CENTRES_SHARED ? POINTS * 8 : 1];
  // The cost above `name ^ name`, of a cluster's cheapest merge or of the one that ended it.
  u64 best[POINTS];
  u64 tops[2][WARPS];
  float size[POINTS];
  union {
    float inverse_size[POINTS];
    unsigned members[POINTS];  // of each label, once the tree is cut
  };
  unsigned short alive[POINTS], stale[POINTS];
  unsigned counts[32];
};

// Lane l takes a centre's eight parts in the order q ^ l, so that no two lanes meet in a bank.
DEVICE int part_of(int name, int q) { return name * 8 + (q ^ thread_index() % 8); }

DEVICE float squared_gap(float4 a, float4 b) {
  const float x = a.x - b.x, y = a.y - b.y, z = a.z - b.z, w = a.w - b.w;
  return fmaf(w, w, fmaf(z, z, fmaf(y, y, x * x)));
}

// Measure the points from the first, and scale them by a power of two so that no square overflows.
DEVICE void load_points(Ward& s, float4* centres, const float* points, int count) {
  const int lane = lane_index(), warp = warp_index();
  const float origin = lane < F ? points[lane] : 0;
  float *values = reinterpret_cast<float*>(centres) + lane, extent = 0;
#pragma unroll 1
  for (int first = warp; first < count; first += IN_FLIGHT * WARPS) {
    float x[IN_FLIGHT];
#pragma unroll
    for (int i = 0; i < IN_FLIGHT; i++) {
      const int j = first + i * WARPS;
      x[i] = j < count && lane < F ? points[j * F + lane] : origin;
    }
#pragma unroll
    for (int i = 0; i < IN_FLIGHT; i++) {
      extent = fmaxf(extent, fabsf(x[i] - origin));
      if (const int j = first + i * WARPS; j < count) values[j * 32] = x[i] - origin;
    }
  }
  const unsigned of_warp = warp_min(~bits_of(extent));
  if (lane == 0) s.counts[warp] = of_warp;
  BARRIER();
  const unsigned exponent = ~warp_min(s.counts[lane % WARPS]) >> 23;
  const float scale = float_of((exponent < 253 ? 254 - exponent : 1) << 23);
  for (int j = warp; j < count; j += WARPS) values[j * 32] *= scale;
  for (int j = thread_index(); j < count; j += THREADS) {
    s.alive[j] = s.stale[j] = j;
    s.size[j] = s.inverse_size[j] = 1;
  }
  BARRIER();
}

// Find the cheapest merge of this member's share of the stale clusters, and keep it or `mail` it.
//
// A warp takes ROWS of them, and its lanes share the others. A balanced sum does not notice the
// order of the parts, so costs are exactly symmetric, and exactly zero for duplicates.
template <int ROWS>
DEVICE void find_nearest(Ward& s, const float4* centres, int alive, int stale, int member, int team,
                         u64* mail) {
  const int lane = lane_index();
#pragma unroll 1
  for (int first = ROWS * (warp_index() * team + member); first < stale;
       first += ROWS * WARPS * team) {
    int name[ROWS];
    float inverse_size[ROWS];
    float4 own[ROWS][8];
    u64 best[ROWS];
#pragma unroll
    for (int r = 0; r < ROWS; r++) {
      name[r] = s.stale[first + r < stale ? first + r : first];
      inverse_size[r] = s.inverse_size[name[r]];
      best[r] = ~0ull;
#pragma unroll
      for (int q = 0; q < 8; q++) own[r][q] = centres[part_of(name[r], q)];
    }
    int next = lane < alive ? s.alive[lane] : 0;
#pragma unroll 1
    for (int place = lane; place < alive; place += 32) {
      const int other = next;
      if (place + 32 < alive) next = s.alive[place + 32];
      float part[ROWS][8];
#pragma unroll
      for (int q = 0; q < 8; q++) {
        const float4 theirs = centres[part_of(other, q)];
        for (int r = 0; r < ROWS; r++) part[r][q] = squared_gap(own[r][q], theirs);
      }
#pragma unroll
      for (int r = 0; r < ROWS; r++) {
        const float* p = part[r];
        const float squared = ((p[0] + p[1]) + (p[2] + p[3])) + ((p[4] + p[5]) + (p[6] + p[7]));
        const float cost = squared * reciprocal(inverse_size[r] + s.inverse_size[other]);
        const u64 key = (u64)bits_of(cost) << 32 | (unsigned)(name[r] ^ other);
        if (other != name[r] && key < best[r]) best[r] = key;
      }
    }
#pragma unroll
    for (int r = 0; r < ROWS; r++) {
      const u64 key = warp_min(best[r]);
      if (lane > 0 || first + r >= stale) continue;
      if (mail)
        post(mail + first + r, key);
      else
        s.best[name[r]] = key;
    }
  }
}

// Read the team's results. Returns whether one of this thread's is missing.
DEVICE bool collect(Ward& s, const u64* mail, int stale) {
  bool missing = false;
  for (int r = thread_index(); r < stale; r += THREADS) {
    u64 key = poll(mail + r);
#pragma unroll 1
    for (int tries = 0; !key && tries < PATIENCE; tries++) key = poll(mail + r);
    s.best[s.stale[r]] = key;
    missing |= !key;
  }
  return missing;
}

DEVICE void merge(Ward& s, float4* centres, int stays, int goes) {
  const float size = s.size[stays] + s.size[goes], inverse = reciprocal(size);
  const float share = s.size[goes] * inverse;
  float4 own[8], theirs[8];
#pragma unroll
  for (int q = 0; q < 8; q++)
    own[q] = centres[part_of(stays, q)], theirs[q] = centres[part_of(goes, q)];
#pragma unroll
  for (int q = 0; q < 8; q++) {
    const float4 a = own[q], b = theirs[q];
    centres[part_of(stays, q)] = {fmaf(b.x - a.x, share, a.x), fmaf(b.y - a.y, share, a.y),
                                  fmaf(b.z - a.z, share, a.z), fmaf(b.w - a.w, share, a.w)};
  }
  s.size[stays] = size;
  s.inverse_size[stays] = inverse;
}

// Merge until one cluster is left. All members but 0 leave as soon as they cannot help.
DEVICE void build_tree(Ward& s, float4* centres, int count, int member, int team, u64* all_mail) {
  const int thread = thread_index(), lane = lane_index(), warp = warp_index();
  bool lives[EACH];
  for (int e = 0; e < EACH; e++) lives[e] = e * THREADS + thread < count;
  int alive = count, stale = count, posted = 0;
#pragma unroll 1
  while (alive > 1) {
    if (alive * alive < WORTH_SHARING || posted + alive > MAIL) team = 1;
    if (team == 1 && member > 0) return;
    const bool together = team > 1 && stale * alive >= WORTH_SHARING;
    u64* mail = together ? all_mail + posted : nullptr;
    const int blocks = together ? team : 1, place = together ? member : 0;
    if (stale > 4 * blocks)
      find_nearest<2>(s, centres, alive, stale, place, blocks, mail);
    else
      find_nearest<1>(s, centres, alive, stale, place, blocks, mail);
    posted += together ? stale : 0;
    if (BARRIER_OR(together && collect(s, mail, stale))) {
      team = 1;
      continue;
    }

    // Two clusters that chose each other have the same key. The first takes in the other.
    unsigned living[EACH], changed[EACH];
    for (int e = 0; e < EACH; e++) {
      const int j = e * THREADS + thread;
      bool changes = false;
      if (lives[e]) {
        const u64 key = s.best[j];
        const int partner = j ^ (unsigned)key;
        const u64 theirs = s.best[partner];
        changes = s.best[partner ^ (unsigned)theirs] == theirs;
        if (theirs == key && j < partner) merge(s, centres, j, partner);
        lives[e] = theirs != key || j < partner;
      }
      living[e] = ballot(lives[e]);
      changed[e] = ballot(lives[e] && changes);
      if (lane == 0)
        s.counts[e * WARPS + warp] = count_bits(living[e]) | count_bits(changed[e]) << 16;
    }
    BARRIER();

    // List both kinds. Rounding can leave an old choice second best, and no pair at all. Then all
    // search again.
    const unsigned counts = lane < EACH * WARPS ? s.counts[lane] : 0, total = warp_sum(counts);
    const bool stuck = (total & 0xFFFF) == alive;
    alive = total & 0xFFFF;
    stale = stuck ? alive : total >> 16;
    for (int e = 0; e < EACH; e++) {
      const unsigned before = warp_sum(lane < e * WARPS + warp ? counts : 0);
      const int j = e * THREADS + thread,
                at = (before & 0xFFFF) + count_bits(living[e] & lanes_below());
      if (lives[e]) s.alive[at] = j;
      if (lives[e] && stuck) s.stale[at] = j;
      if (changed[e] >> lane & 1)
        s.stale[(before >> 16) + count_bits(changed[e] & lanes_below())] = j;
    }
    BARRIER();
  }
}

// Undo the merges of highest cost, the first of equals first, and label what hangs together.
// A thread gets the labels of its points, or -1, and `s.members` their counts.
DEVICE void cut_tree(Ward& s, int count, int wanted, int (&label)[EACH]) {
  const int thread = thread_index();
  unsigned short *parent = s.alive, *roots = s.stale;
  u64 order[EACH];
  for (int e = 0; e < EACH; e++) {
    const int j = e * THREADS + thread;
    const u64 key = j > 0 && j < count ? s.best[j] : 0;
    order[e] = key ? (~key >> 32 << 32 | (~key & 0xFFFF) << 16 | j) : ~0ull;
    if (j < count) parent[j] = j ^ (unsigned)key, s.members[j] = 0;
  }
  if (thread == 0) roots[0] = 0;
#pragma unroll 1
  for (int k = 1; k < wanted; k++) {
    u64 top = order[0];
    for (int e = 1; e < EACH; e++) top = order[e] < top ? order[e] : top;
    top = warp_min(top);
    if (lane_index() == 0) s.tops[k % 2][warp_index()] = top;
    BARRIER();
    top = warp_min(s.tops[k % 2][lane_index() % WARPS]);
    for (int e = 0; e < EACH; e++) {
      if (order[e] != top) continue;
      order[e] = ~0ull;
      roots[k] = parent[top & 0xFFFF] = top & 0xFFFF;
    }
  }
  BARRIER();
  for (int e = 0; e < EACH; e++) {
    int root = e * THREADS + thread;
    label[e] = -1;
    if (root >= count) continue;
    while (parent[root] != root) root = parent[root];
    for (int k = 0; k < wanted; k++) label[e] += roots[k] <= root;
    increment(&s.members[label[e]]);
  }
  BARRIER();
}
