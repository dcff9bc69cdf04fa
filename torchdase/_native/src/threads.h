// Shares a batch among threads, which stop together when one fails or the user interrupts.
#pragma once

#include <atomic>
#include <chrono>
#include <future>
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

class Team final : public Queue {
 public:
  // Only the calling thread asks `interrupted`, every so often.
  Team(Index members, std::function<bool()> interrupted)
      : members_(members), interrupted_(std::move(interrupted)) {}

  void run(Index threads, const std::function<void(Queue&)>& work) {
    const auto share = [&] {
      try {
        [[maybe_unused]] FlushToZero mode;
        work(*this);
      } catch (const Interrupted&) {
      } catch (...) {
        stopped_ = true;
        throw;
      }
    };
    // A future waits for its thread when it is destroyed, so none outlives this call.
    std::vector<std::future<void>> helpers;
    try {
      while (--threads > 0) helpers.push_back(std::async(std::launch::async, share));
    } catch (const std::system_error&) {
      // Those that did start do the work.
    }
    share();
    for (auto& helper : helpers) {
      while (helper.wait_for(PATIENCE) == std::future_status::timeout) poll();
      helper.get();
    }
    if (stopped_) throw Interrupted();
  }

  bool next(Index& member) override {
    check();
    return (member = next_++) < members_;
  }

  void check() override {
    if (std::this_thread::get_id() == caller_ && Clock::now() > due_) poll();
    if (stopped_) throw Interrupted();
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds PATIENCE{50};

  void poll() {
    if (!stopped_ && interrupted_()) stopped_ = true;
    due_ = Clock::now() + PATIENCE;
  }

  const Index members_;
  const std::function<bool()> interrupted_;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point due_ = Clock::now() + PATIENCE;
  std::atomic<Index> next_{0};
  std::atomic<bool> stopped_{false};
};

}  // namespace torchdase
