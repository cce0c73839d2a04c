// Stands for NVIDIA's libcuda.so.1, and prints what reaches it. See `test_driver.py`.

#include <stdio.h>
#include <string.h>

enum { FINE = 0, NOT_FOUND = 500, INVALID_CONTEXT = 201, INVALID_IMAGE = 200, INVALID_VALUE = 1 };
static __thread void* context;
static const int shape[3] = {64, 70000, 40};

static int version(int* found) { return *found = 13000, FINE; }
static int device(int* found, int index) { return *found = 10 + index, FINE; }
static int retain(long* found, int device) { return *found = 100 + device, FINE; }
static int push(void* next) { return context = next, FINE; }
static int pop(void** last) { return *last = context, context = 0, FINE; }

static int load(long* module, const char* image) {
  if (!context) return INVALID_CONTEXT;
  return *module = 7, memcmp(image, "\177ELF", 4) ? INVALID_IMAGE : FINE;
}
static int function(long* found, long module, const char* name) {
  return *found = 8, module == 7 && !strcmp(name, "twice") ? FINE : NOT_FOUND;
}
static int global(const void** address, size_t* size, long module, const char* name) {
  *address = shape, *size = sizeof shape;
  return module == 7 && !strcmp(name, "twice_shape") ? FINE : NOT_FOUND;
}
static int copy(void* to, const void* from, size_t size) { return memcpy(to, from, size), FINE; }
static int attribute(long function, int kind, int value) {
  return printf("attribute %ld %d %d\n", function, kind, value), fflush(stdout);
}

struct Arguments {
  float *x, *none;
  struct {
    long long count;
    float factor;
  } inner;
  float last;
};

static int launch(long function, unsigned x, unsigned y, unsigned z, unsigned threads,
                  unsigned rows, unsigned planes, unsigned bytes, long stream, void** parameters,
                  void** extra) {
  const struct Arguments* given = parameters[0];
  if (extra || y * z * rows * planes != 1 || given->none) return INVALID_VALUE;
  printf("launch %ld in %ld on %ld: %u %u %u: %g %lld %g %g\n", function, (long)context, stream, x,
         threads, bytes, given->x[1], given->inner.count, given->inner.factor, given->last);
  return fflush(stdout);
}

int cuGetProcAddress_v2(const char* name, void** found, int release, long flags, int* status) {
  const struct {
    const char* name;
    void* address;
  } table[] = {{"cuDriverGetVersion", version},
               {"cuDeviceGet", device},
               {"cuDevicePrimaryCtxRetain", retain},
               {"cuCtxPushCurrent", push},
               {"cuCtxPopCurrent", pop},
               {"cuModuleLoadData", load},
               {"cuModuleGetFunction", function},
               {"cuModuleGetGlobal", global},
               {"cuMemcpyDtoH", copy},
               {"cuFuncSetAttribute", attribute},
               {"cuLaunchKernel", launch}};
  *found = 0;
  for (size_t i = 0; i < sizeof table / sizeof *table; i++)
    if (!strcmp(name, table[i].name)) *found = table[i].address;
  return FINE;
}
