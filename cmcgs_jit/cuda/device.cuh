// All that the kernels ask of a GPU. It includes nothing, so NVRTC needs no CUDA headers.
// `emulated.h` has the same functions for a CPU.

typedef long long i64;
typedef unsigned long long u64;

#define DEVICE __device__ __forceinline__
#define BARRIER() __syncthreads()
#define BARRIER_OR(x) __syncthreads_or(x)

// A kernel has one argument, `given`. The launcher reads its shape from `NAME_shape`.
#define KERNEL_WITH(attribute, name, Arguments, threads, shared_bytes)                        \
  extern "C" {                                                                                \
  __device__ int name##_shape[3] = {threads, shared_bytes, sizeof(Arguments)};                \
  }                                                                                           \
  extern "C" __global__ __launch_bounds__(threads, 1) void attribute name(                    \
      const __grid_constant__ Arguments given)
#define KERNEL(...) KERNEL_WITH(, __VA_ARGS__)
#define CLUSTER_KERNEL(blocks, ...) KERNEL_WITH(__cluster_dims__(blocks, 1, 1), __VA_ARGS__)

extern __shared__ uint4 shared_memory[];
template <class T> DEVICE T& shared() { return *reinterpret_cast<T*>(shared_memory); }

// The masks tell the compiler that these are not negative, which saves it registers.
DEVICE int thread_index() { return threadIdx.x & 1023; }
DEVICE int block_index() { return blockIdx.x & 0x7FFFFFFF; }
DEVICE int block_count() { return gridDim.x & 0x7FFFFFFF; }

// Numbers.

DEVICE unsigned bits_of(float x) { return __float_as_uint(x); }
DEVICE float float_of(unsigned x) { return __uint_as_float(x); }
DEVICE int count_bits(unsigned x) { return __popc(x); }
DEVICE int first_bit(unsigned x) { return __ffs(x) - 1; }

#define APPROXIMATE(name, instruction)                    \
  DEVICE float name(float x) {                            \
    asm(instruction ".approx.ftz.f32 %0, %0;" : "+f"(x)); \
    return x;                                             \
  }
APPROXIMATE(reciprocal, "rcp")
APPROXIMATE(square_root, "sqrt")
APPROXIMATE(power_of_two, "ex2")
APPROXIMATE(binary_log, "lg2")

DEVICE unsigned short half_of(float x) {
  unsigned short half;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(half) : "f"(x));
  return half;
}

// Within a warp. All 32 lanes must take part.

DEVICE unsigned ballot(bool x) { return __ballot_sync(~0u, x); }
DEVICE float from_lane_xor(float x, int mask) { return __shfl_xor_sync(~0u, x, mask); }

#if __CUDA_ARCH__ >= 800
DEVICE unsigned warp_min(unsigned x) { return __reduce_min_sync(~0u, x); }
DEVICE unsigned warp_sum(unsigned x) { return __reduce_add_sync(~0u, x); }
#else
DEVICE unsigned warp_min(unsigned x) {
  for (int mask = 16; mask; mask /= 2) x = min(x, __shfl_xor_sync(~0u, x, mask));
  return x;
}
DEVICE unsigned warp_sum(unsigned x) {
  for (int mask = 16; mask; mask /= 2) x += __shfl_xor_sync(~0u, x, mask);
  return x;
}
#endif

// c [16, 8] += a [16, 16] b [16, 8] on a tensor core, with fp16 factors and fp32 sums.
DEVICE void mma(float (&c)[4], uint4 a, uint2 b) {
  asm volatile(
#if __CUDA_ARCH__ >= 800
      "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
      "{%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
#else
      "mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 "
      "{%0,%1,%2,%3}, {%4,%5}, {%8}, {%0,%1,%2,%3};"
      "mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 "
      "{%0,%1,%2,%3}, {%6,%7}, {%9}, {%0,%1,%2,%3};"
#endif
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a.x), "r"(a.y), "r"(a.z), "r"(a.w), "r"(b.x), "r"(b.y));
}

// Loads that the compiler does not hoist out of their loop. `stream` bypasses the L1 cache.

#define LOAD(name, instruction)                                \
  DEVICE uint4 name(const uint4* p) {                          \
    uint4 x;                                                   \
    asm volatile(instruction ".v4.u32 {%0,%1,%2,%3}, [%4];"    \
                 : "=r"(x.x), "=r"(x.y), "=r"(x.z), "=r"(x.w)  \
                 : "l"(__cvta_generic_to_global(p)));          \
    return x;                                                  \
  }
LOAD(stream, "ld.global.L1::no_allocate")
LOAD(reload, "ld.global")

// Between threads, and between any two blocks.

DEVICE void increment(unsigned* counter) { atomicAdd(counter, 1); }

// Count this block, and return how many came before it. Call it from one thread, after a barrier.
// After another barrier, `fresh` reads what those blocks wrote before they arrived.
DEVICE unsigned arrive(unsigned* counter) {
  __threadfence();
  const unsigned before = atomicAdd(counter, 1);
  __threadfence();
  return before;
}
DEVICE float fresh(const float* p) { return *static_cast<const volatile float*>(p); }

// A word that is not zero is its own flag, so these need no fence.
DEVICE void post(u64* p, u64 x) {
  asm volatile("st.relaxed.gpu.u64 [%0], %1;" ::"l"(p), "l"(x) : "memory");
}
DEVICE u64 poll(const u64* p) {
  u64 x;
  asm volatile("ld.relaxed.gpu.u64 %0, [%1];" : "=l"(x) : "l"(p) : "memory");
  return x;
}

// Between the blocks of a cluster. An inbox is an mbarrier that counts the bytes that have come.

#if __CUDA_ARCH__ >= 900
DEVICE unsigned address(const void* p) { return (unsigned)__cvta_generic_to_shared(p); }
DEVICE unsigned address_in(int rank, const void* p) {
  unsigned there;
  asm("mapa.shared::cluster.u32 %0, %1, %2;" : "=r"(there) : "r"(address(p)), "r"(rank));
  return there;
}
DEVICE void open_inbox(u64* inbox) {
  asm volatile("mbarrier.init.shared::cta.b64 [%0], 1;" ::"r"(address(inbox)) : "memory");
  asm volatile("fence.mbarrier_init.release.cluster;" ::: "memory");
}
DEVICE void cluster_barrier() {
  asm volatile("barrier.cluster.arrive;\n\tbarrier.cluster.wait;" ::: "memory");
}
DEVICE void send(int rank, unsigned* p, unsigned x, u64* inbox) {
  asm volatile("st.async.weak.shared::cluster.mbarrier::complete_tx::bytes.b32 [%0], %1, [%2];"
               ::"r"(address_in(rank, p)), "r"(x), "r"(address_in(rank, inbox)) : "memory");
}
DEVICE void expect(u64* inbox, int bytes) {
  asm volatile("mbarrier.arrive.expect_tx.shared::cta.b64 _, [%0], %1;"
               ::"r"(address(inbox)), "r"(bytes) : "memory");
}
// The words land in this block's own shared memory. A wider scope would only empty the L1 cache.
DEVICE void await(u64* inbox, int parity) {
  unsigned done;
  do {
    asm volatile("{ .reg .pred p; mbarrier.try_wait.parity.shared::cta.b64 p, [%1], %2;"
                 "selp.u32 %0, 1, 0, p; }"
                 : "=r"(done) : "r"(address(inbox)), "r"(parity) : "memory");
  } while (!done);
}
#endif
