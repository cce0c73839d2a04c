// Small functions that all kernels share, on a GPU and in emulation alike.

// Python passes every integer in 64 bits. This one is known to fit in 32, which saves registers.
struct Int {
  i64 value;
  DEVICE operator int() const { return (int)value; }
};

constexpr int least(int a, int b) { return a < b ? a : b; }
constexpr int most(int a, int b) { return a < b ? b : a; }
constexpr int parts(int count, int size) { return (count + size - 1) / size; }

DEVICE int lane_index() { return thread_index() % 32; }
DEVICE int warp_index() { return thread_index() / 32; }
DEVICE unsigned lanes_below() { return (1u << lane_index()) - 1; }

DEVICE float infinity() { return float_of(0x7F800000); }
DEVICE bool is_finite(float x) { return fabsf(x) < infinity(); }
DEVICE float exponential(float x) { return power_of_two(1.44269504f * x); }
DEVICE float logarithm(float x) { return 0.693147181f * binary_log(x); }

// Like torch's `clamp`, this keeps a NaN.
DEVICE float clamped(float x, float low, float high) { return x < low ? low : x > high ? high : x; }

// Map floats to integers of the same order, with both zeros equal, and back.
DEVICE unsigned ordinal(float x) {
  const unsigned bits = bits_of(x + 0.0f);
  return bits >> 31 ? ~bits : bits | 1u << 31;
}
DEVICE float from_ordinal(unsigned x) { return float_of(x >> 31 ? x ^ 1u << 31 : ~x); }

DEVICE u64 warp_min(u64 key) {
  const unsigned high = warp_min((unsigned)(key >> 32));
  return (u64)high << 32 | warp_min(key >> 32 == high ? (unsigned)key : ~0u);
}

DEVICE float warp_sum(float x) {
#pragma unroll
  for (int mask = 16; mask; mask /= 2) x += from_lane_xor(x, mask);
  return x;
}
