// Shares a batch among threads, which stop together when one fails or the user interrupts.
#pragma once

#include <dlfcn.h>
#include <pthread.h>

#include <atomic>
#include <chrono>
#include <exception>
#include <system_error>
#include <thread>

#include "call.h"

namespace torchdase {

struct Interrupted {};

// Numbers too small for full precision would be many times slower, so they count as zero.
class FlushToZero {
#if defined(__x86_64__)
 public:
  FlushToZero() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushToZero() { _mm_setcsr(saved_); }

 private:
  const unsigned saved_ = _mm_getcsr();
#endif
};

// A child process has none of its parent's threads, and OpenMP would wait for them for ever.
inline bool forked = false;
inline const int fork_handler = pthread_atfork(nullptr, nullptr, [] { forked = true; });

// Calls `task(data)` on this thread and on `size` − 1 others. It borrows torch's OpenMP threads if
// they are there: they spin for a while after torch's work, and would compete with new ones.
inline void on_threads(Index size, void (*task)(void*), void* data) {
  using Parallel = void (*)(void (*)(void*), void*, unsigned, unsigned);
  static const auto openmp = reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  if (size > 1 && openmp && !forked) return openmp(task, data, size, 0);
  std::vector<std::thread> helpers;
  helpers.reserve(size);
  try {
    while (--size > 0) helpers.emplace_back(task, data);
  } catch (const std::system_error&) {
    // Those that did start do the work.
  }
  task(data);
  for (std::thread& helper : helpers) helper.join();
}

class Team final : public Queue {
 public:
  // Only the calling thread asks `interrupted`, every so often.
  Team(Index members, std::function<void(Queue&)> work, std::function<bool()> interrupted)
      : members_(members), work_(std::move(work)), interrupted_(std::move(interrupted)) {}

  // Of the `threads`, only `wanted` work. OpenMP would end the others if they were left out.
  void run(Index threads, Index wanted) {
    seats_ = wanted - 1;
    const auto task = [](void* team) { static_cast<Team*>(team)->join(); };
    on_threads(wanted > 1 ? threads : 1, task, this);
    if (error_) std::rethrow_exception(error_);
  }

  bool next(Index& member) override {
    check();
    return (member = next_++) < members_;
  }

  void check() override {
    if (is_caller() && !stopped_ && Clock::now() > due_) {
      if (interrupted_()) throw Interrupted();
      due_ = Clock::now() + PATIENCE;
    }
    if (stopped_) throw Interrupted();
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds PATIENCE{50};

  bool is_caller() const { return std::this_thread::get_id() == caller_; }

  void join() {
    if (!is_caller() && seats_-- <= 0) return;
    try {
      [[maybe_unused]] FlushToZero mode;
      work_(*this);
    } catch (...) {
      if (!stopped_.exchange(true)) error_ = std::current_exception();
    }
  }

  const Index members_;
  const std::function<void(Queue&)> work_;
  const std::function<bool()> interrupted_;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point due_ = Clock::now() + PATIENCE;
  std::atomic<Index> next_{0}, seats_{0};
  std::atomic<bool> stopped_{false};
  std::exception_ptr error_;  // the first
};

}  // namespace torchdase
