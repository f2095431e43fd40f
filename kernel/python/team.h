// Sharing one call among threads that live no longer than it does, so that a fork finds none.
#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

#include "../core/deadline.h"
#include "../core/memory.h"

namespace unrolled_qp {

// Runs `work` here and on up to `helpers` other threads. This one must have made the deadline, and
// goes on asking for interrupts while it waits for the others.
template <typename Work>
void work_as_team(int64_t helpers, const Deadline& deadline, const Work& work) {
  const Pool::Trim at_the_end;
  if (helpers <= 0) return work();

  std::mutex mutex;
  std::condition_variable has_finished;
  size_t finished = 0;
  bool has_memory = true;
  const auto take_part = [&] {
    try {
      work();
    } catch (const std::bad_alloc&) {
      const std::lock_guard lock(mutex);
      has_memory = false;
    }
    const std::lock_guard lock(mutex);
    ++finished;
    has_finished.notify_one();
  };

  std::vector<std::thread> threads;
  threads.reserve(helpers);
  try {
    while (int64_t(threads.size()) < helpers) threads.emplace_back(take_part);
  } catch (const std::exception&) {  // fewer threads do the same work
  }
  take_part();

  const auto is_done = [&] {
    const std::chrono::duration<double> pause(Deadline::kSecondsBetweenQuestions);
    std::unique_lock lock(mutex);
    return has_finished.wait_for(lock, pause, [&] { return finished > threads.size(); });
  };
  while (!is_done()) deadline.has_passed();
  for (std::thread& thread : threads) thread.join();
  if (!has_memory) throw std::bad_alloc();
}

}  // namespace unrolled_qp
