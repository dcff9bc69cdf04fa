// What a kernel knows of its caller: named arguments, and threads to share its members among.
#pragma once

// Every standard header comes here, before an instruction set is chosen. The library's inline
// functions are shared between the object files, and so must stay portable.
#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <limits>
#include <stdexcept>
#include <string>
#include <vector>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace torchdase {

using Index = std::int64_t;
using Shape = std::initializer_list<Index>;

// Hands out the members of a batch. Both methods throw once the call is interrupted.
class Queue {
 public:
  virtual bool next(Index& member) = 0;
  virtual void check() = 0;

 protected:
  ~Queue() = default;
};

// Arrays are contiguous. One of another type or shape throws std::invalid_argument.
class Call {
 public:
  virtual bool has(const char* name) = 0;
  virtual double number(const char* name) = 0;
  virtual Index size(const char* name, int dimension) = 0;
  virtual const double* input(const char* name, Shape shape) = 0;
  virtual const Index* indices(const char* name, Index count, Index limit) = 0;
  virtual double* output(const char* name, Shape shape) = 0;

  // Runs `work` once on each thread, without the GIL. Few `flops` in all get only one thread.
  virtual void in_parallel(Index members, double flops, std::function<void(Queue&)> work) = 0;

 protected:
  ~Call() = default;
};

// Each runs the kernel of that name.
void run_portable(const std::string& name, Call& call);
void run_avx2(const std::string& name, Call& call);
void run_avx512(const std::string& name, Call& call);

}  // namespace torchdase
