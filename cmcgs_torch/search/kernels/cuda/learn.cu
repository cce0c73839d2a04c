// `adaptation.update_adaptation`, with one block a root.
//
// The sizes: F and A. The rules: FEEDBACK, MEASURES, and the constants of `adaptive/`.

static_assert(F <= 32 && A <= 32, "a warp holds no more");

constexpr int THREADS = 512, WARPS = THREADS / 32;
constexpr int COLUMNS = F + A;                     // of a sample: its features, then its actions
constexpr int EACH = parts(F * COLUMNS, THREADS);  // entries of the scatter that a thread holds
constexpr int TILE = 64;                           // samples in shared memory at a time
constexpr float EPSILON = 1.0f / (1 << 23);

struct Regression {
  float *mass, *mean, *scatter, *gain;
};
struct Measured {
  float *influence, *log_noise;
};
struct Forecast {
  float *state, *weight;
};
struct Adaptation {
  Regression regression;
  Measured measured;
  Forecast forecast;
  float *doubt[3], *log_scale, *calm;  // of which the doubt and the calm are passed on as they are
};

struct Arguments {
  Graph graph;
  Shape shape;
  Adaptation old, next;
  const float* weights;            // [B, L, S]
  const float *expected, *chance;  // [B, F], or null without a forecast
  float* rewards;                  // [B, L, S]: room for them by trajectory
  float ridge, noise_factor;
};

struct Shared {
  float tile[TILE][COLUMNS + 1];  // offsets from the mean, and then the weight
  float system[F][COLUMNS];
  float mean[COLUMNS], unit[F], rms[A], variance[COLUMNS];
};

// Sum `term(i)` for i below `count`. All lanes of a warp take part, and get the result.
template <class Term> DEVICE float sum_of(int count, Term term) {
  float total = 0;
#pragma unroll 4
  for (int i = lane_index(); i < count; i += 32) total += term(i);
  return warp_sum(total);
}

DEVICE float squared(float x) { return x * x; }
DEVICE float finite_or_zero(float x) { return is_finite(x) ? x : 0; }
DEVICE float tamed(float x) { return fabsf(x) < LARGEST ? x : 0; }

// One root's samples. A row counts through all its layers.
struct Rows {
  const Arguments& given;
  const Samples& samples = given.graph.samples;
  const int layers = given.shape.layers, slots = given.shape.slots, count = layers * slots;
  const i64 first = (i64)block_index() * count;

  DEVICE float feature(int row, int f) const {
    return tamed(samples.features[(first + row) * F + f]);
  }
  DEVICE float action(int row, int a) const { return samples.actions[(first + row) * A + a]; }
  DEVICE bool stored(int row) const { return samples.node[first + row] >= 0; }

  DEVICE float value(int row, int column) const {
    if (column < F) return feature(row, column);
    const float* limits = given.graph.learned.limits + column - F;
    return clamped(action(row, column - F), limits[0], limits[A]);
  }
  DEVICE float weight(int row) const {
    const float foresight = 1 - (float)(row / slots) / layers;
    return samples.returns[first + row] > LEAST_ALLOWED ? foresight * given.weights[first + row]
                                                        : 0;
  }
};

// The moments of `feedback.learn`. Leaves the scatter in `s.system`, and returns the mass.
DEVICE float add_moments(const Rows& rows, Shared& s) {
  const Regression &old = rows.given.old.regression, &next = rows.given.next.regression;
  const int root = block_index(), thread = thread_index();
  const float* old_mean = old.mean + root * COLUMNS;
  const float kept = RETENTION * old.mass[root];
  const float mass = kept + sum_of(rows.count, [&](int row) { return rows.weight(row); });
  for (int c = warp_index(); c < COLUMNS; c += WARPS) {
    const float moved = sum_of(
        rows.count, [&](int row) { return rows.weight(row) * (rows.value(row, c) - old_mean[c]); });
    if (lane_index() == 0)
      s.mean[c] = next.mean[root * COLUMNS + c] = old_mean[c] + moved / fmaxf(mass, 1e-6f);
  }
  if (thread == 0) next.mass[root] = mass;

  float sums[EACH] = {};
#pragma unroll 1
  for (int start = 0; start < rows.count; start += TILE) {
    BARRIER();
    for (int i = thread; i < TILE * (COLUMNS + 1); i += THREADS) {
      const int row = start + i / (COLUMNS + 1), c = i % (COLUMNS + 1);
      float& x = s.tile[row - start][c];
      x = row >= rows.count ? 0 : c < COLUMNS ? rows.value(row, c) - s.mean[c] : rows.weight(row);
    }
    BARRIER();
#pragma unroll
    for (int k = 0; k < EACH; k++) {
      const int i = least(k * THREADS + thread, F * COLUMNS - 1);
#pragma unroll 8
      for (const float* x : s.tile) sums[k] += x[COLUMNS] * x[i / COLUMNS] * x[i % COLUMNS];
    }
  }
#pragma unroll
  for (int k = 0; k < EACH; k++) {
    const int i = k * THREADS + thread, f = i / COLUMNS, c = i % COLUMNS;
    if (f >= F) continue;
    const i64 at = (i64)root * F * COLUMNS + i;
    const float shift = kept * (old_mean[f] - s.mean[f]) * (old_mean[c] - s.mean[c]);
    s.system[f][c] = next.scatter[at] = sums[k] + RETENTION * old.scatter[at] + shift;
  }
  return mass;
}

// `feedback._ridge`, by Gauss-Jordan. The system is positive definite, so it needs no pivoting.
DEVICE void solve_for_gain(const Arguments& given, Shared& s, float mass) {
  const int thread = thread_index();
  BARRIER();
  if (thread < F) {
    const float spread = sqrtf(s.system[thread][thread]);
    s.unit[thread] = spread > 64 * EPSILON * fabsf(s.mean[thread]) * sqrtf(mass) ? 1 / spread : 0;
  }
  const float penalty = given.ridge * (1 + PRIOR / fmaxf(mass, 1e-6f));
#pragma unroll 1
  for (int pivot = -1; pivot < F; pivot++) {  // the first round scales the system
    float entries[EACH];
    BARRIER();
#pragma unroll
    for (int k = 0; k < EACH; k++) {
      const int i = least(k * THREADS + thread, F * COLUMNS - 1), f = i / COLUMNS, c = i % COLUMNS;
      const float x = s.system[f][c];
      if (pivot < 0) {
        entries[k] = s.unit[f] * x * (c < F ? s.unit[c] : 1) + (f == c ? penalty : 0);
      } else {
        const float scaled = s.system[pivot][c] / s.system[pivot][pivot];
        entries[k] = f == pivot ? scaled : x - s.system[f][pivot] * scaled;
      }
    }
    BARRIER();
#pragma unroll
    for (int k = 0; k < EACH; k++)
      if (const int i = k * THREADS + thread; i < F * COLUMNS)
        s.system[i / COLUMNS][i % COLUMNS] = entries[k];
  }
  BARRIER();
  for (int i = thread; i < F * A; i += THREADS)
    given.next.regression.gain[(i64)block_index() * F * A + i] =
        finite_or_zero(s.unit[i / A] * s.system[i / A][F + i % A]);
}

// `measures.rewards_by_trajectory`.
DEVICE const float* line_up_rewards(const Rows& rows) {
  float* rewards = rows.given.rewards + rows.first;
  const i64* numbers = rows.samples.trajectory + rows.first;
  for (int row = thread_index(); row < rows.count; row += THREADS) rewards[row] = 0;
  BARRIER();
  for (int row = thread_index(); row < rows.count; row += THREADS) {
    const int place = (numbers[row] + rows.slots - 1) % rows.slots;
    if (rows.stored(row) && numbers[place] == numbers[row])
      rewards[row - row % rows.slots + place] = rows.samples.rewards[rows.first + row];
  }
  return rewards;
}

// `measures.measure`, for at least two pairs.
DEVICE void measure(const Rows& rows, Shared& s) {
  const Measured &old = rows.given.old.measured, &next = rows.given.next.measured;
  const int root = block_index(), slots = rows.slots, pairs = slots / 2;
  const float* rewards = line_up_rewards(rows);
  const auto noise = [&](int p, int a) {
    return rows.action(2 * p, a) - rows.action(2 * p + 1, a);
  };
  for (int a = warp_index(); a < A; a += WARPS) {
    const float squares = sum_of(pairs, [&](int p) { return squared(noise(p, a)); });
    if (lane_index() == 0) s.rms[a] = sqrtf(squares / pairs);
  }
  BARRIER();

  for (int layer = warp_index(); layer < rows.layers; layer += WARPS) {
    const float* x = rewards + layer * slots;
    const float mean = sum_of(slots, [&](int i) { return x[i] - x[0]; }) / slots;
    const float squares = sum_of(slots, [&](int i) { return squared(x[i] - x[0] - mean); });
    const float unit = 2 * sqrtf(squares / (slots - 1));
    float total = 0;
#pragma unroll 1
    for (int a = 0; a < A; a++) {
      const auto product = [&](int p) {
        const float gain = finite_or_zero((x[2 * p] - x[2 * p + 1]) / unit);
        return gain * finite_or_zero(noise(p, a) / s.rms[a]);
      };
      total += squared(sum_of(pairs, product));
      total -= sum_of(pairs, [&](int p) { return squared(product(p)); });
    }
    const int at = root * rows.layers + layer;
    if (lane_index() == 0)
      next.influence[at] = FADING * old.influence[at] + total / (pairs * (pairs - 1.0f));
  }

  if (warp_index() != WARPS - 1) return;
  const auto both = [&](int p) { return rewards[2 * p] + rewards[2 * p + 1]; };
  const float mean = sum_of(pairs, [&](int p) { return both(p) - both(0); }) / pairs;
  const float charged = sum_of(pairs, [&](int p) { return squared(both(p) - both(0) - mean); });
  const float directed = sum_of(pairs, [&](int p) {
    float first = 0, second = 0;
    for (int at = 2 * p; at < rows.count; at += slots)
      first += rewards[at], second += rewards[at + 1];
    return squared(first - second);
  });
  const float curvature = rows.layers * charged / (pairs - 1) / (directed / pairs);
  const float change = logarithm(CURVED / curvature);
  const float moved = old.log_noise[root] + (change == change ? RATE * clamped(change, -2, 1) : 0);
  if (lane_index() == 0) next.log_noise[root] = clamped(moved, logarithm(LEAST_NOISE), 0);
}

// `doubt.forecast`.
DEVICE void forecast(const Rows& rows, Shared& s) {
  const Arguments& given = rows.given;
  for (int c = warp_index(); c < COLUMNS; c += WARPS) {
    const int first = c < F ? rows.slots : 0;  // the second layer's features, the first's actions
    const auto x = [&](int i) {
      return c < F ? rows.feature(first + i, c) : rows.action(i, c - F);
    };
    const auto mean_of = [&](auto term) {
      const float count = sum_of(rows.slots, [&](int i) { return rows.stored(first + i); });
      const float sum =
          sum_of(rows.slots, [&](int i) { return rows.stored(first + i) ? term(i) : 0; });
      return sum / fmaxf(count, 1);
    };
    const float mean = mean_of([&](int i) { return x(i) - x(0); });
    const float variance = mean_of([&](int i) { return squared(x(i) - x(0) - mean); });
    if (lane_index() == 0) s.variance[c] = variance;
  }
  BARRIER();
  if (warp_index()) return;
  const int root = block_index(), f = lane_index();
  const float moved = sum_of(F, [&](int f) { return s.variance[f]; });
  const float effect = sum_of(F, [&](int f) { return s.variance[f] - given.chance[root * F + f]; });
  const float noise = sum_of(A, [&](int a) {
    return s.variance[F + a] / squared(given.noise_factor * given.graph.initial_std[a]);
  });
  const float weight = effect == effect ? noise / A / fmaxf(effect, LEAST_EFFECT * moved) : 0;
  if (f >= F) return;
  given.next.forecast.state[root * F + f] = tamed(given.expected[root * F + f]);
  given.next.forecast.weight[root * F + f] = s.variance[f] > 0 ? finite_or_zero(weight) : 0;
}

KERNEL(learn, Arguments, THREADS, sizeof(Shared)) {
  Shared& s = shared<Shared>();
  const Rows rows{given};
  const int root = block_index(), thread = thread_index();
  if (thread < A)
    given.next.log_scale[root * A + thread] =
        logarithm(given.graph.learned.scale[root * A + thread]);
  if (FEEDBACK) solve_for_gain(given, s, add_moments(rows, s));
  if (MEASURES) measure(rows, s);
  if (given.expected) {
    forecast(rows, s);
  } else if (thread < F) {
    given.next.forecast.state[root * F + thread] = given.next.forecast.weight[root * F + thread] =
        0;
  }
}
