// `NormalNoise.like`, inside a kernel. The constants are those of `noise.py` and `coefficients.py`.

template <class... Factors> DEVICE float polynomial(float x, Factors... factors) {
  float total = 0;
  ((total = total * x + factors), ...);
  return total;
}

// How far the counter moves for `count` numbers.
DEVICE int hashes_for(int count) { return (count + 1) / 2; }

DEVICE float normal(i64 counter, int number) {
  i64 bits = (u64)(counter + (number >> 1)) * (u64)HASH_STEP;
  bits = (u64)(bits ^ bits >> 30) * (u64)HASH_FIRST;
  bits = (u64)(bits ^ bits >> 27) * (u64)HASH_SECOND;
  bits ^= bits >> 31 & 0xFFFFFFFF;
  const int half = number % 2 ? bits >> 32 : bits;
  const float x = fminf(fmaxf(half * 0x1p-31f, -EDGE), EDGE), w = -logarithm((1 - x) * (1 + x));
  const float ratio =
      w < 5 ? polynomial(w - 2.5f, ERFINV_CENTRE) : polynomial(square_root(w) - 3, ERFINV_TAILS);
  return 1.41421356f * x * ratio;
}
