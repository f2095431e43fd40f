// Sharing one call among XLA's threads.
#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>

#include "handler.h"

namespace unrolled_qp {

// Runs `work` here, and on up to `helpers` other threads as they become free. Only helpers that
// have started are waited for, so a busy pool cannot block the call.
template <typename Work>
void share(ffi::ThreadPool& pool, int64_t helpers, const Work& work) {
  if (helpers <= 0) return work();

  struct Team {
    std::mutex mutex;
    std::condition_variable has_left;
    int working = 0;
    bool is_closed = false, has_memory = true;
  };
  const auto team = std::make_shared<Team>();
  const auto join = [team, &work] {
    std::unique_lock lock(team->mutex);
    if (team->is_closed) return;
    ++team->working;
    lock.unlock();
    try {
      const Pool::Trim at_the_end;
      work();
      lock.lock();
    } catch (const std::bad_alloc&) {
      lock.lock();
      team->has_memory = false;
    }
    --team->working;
    team->has_left.notify_one();
  };
  for (int64_t helper = 0; helper < helpers; ++helper)
    pool.Schedule(std::decay_t<decltype(join)>(join));
  join();

  std::unique_lock lock(team->mutex);
  team->is_closed = true;
  team->has_left.wait(lock, [&] { return team->working == 0; });
  if (!team->has_memory) throw std::bad_alloc();
}

}  // namespace unrolled_qp
