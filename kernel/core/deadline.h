// When a solve must end: at its time limit, or when its front end is interrupted.
#pragma once

#include <atomic>
#include <chrono>
#include <limits>
#include <thread>
#include <utility>

namespace unrolled_qp {

// Several threads may share one.
class Deadline {
 public:
  using IsInterrupted = bool (*)(void* context);

  static constexpr double kNever = std::numeric_limits<double>::infinity();
  static constexpr double kSecondsBetweenQuestions = 0.05;

  // `is_interrupted` may be slow, since it is asked only a few times in a second, and only on the
  // thread that made the deadline.
  explicit Deadline(double seconds = kNever, IsInterrupted is_interrupted = nullptr,
                    void* context = nullptr)
      : is_interrupted_(is_interrupted),
        context_(context),
        end_(seconds < kNever ? now() + seconds : kNever) {}

  // Once true, it stays so.
  bool has_passed() const {
    if (end_ == kNever && !is_interrupted_) return false;
    const double time = now();
    if (is_interrupted_ && std::this_thread::get_id() == owner_ && time >= next_question_) {
      if (next_question_ > 0 && !was_interrupted_) was_interrupted_ = is_interrupted_(context_);
      next_question_ = time + kSecondsBetweenQuestions;
    }
    return time >= end_ || was_interrupted_;
  }

  // As of the last `has_passed`. Nobody then waits for the answer.
  bool was_interrupted() const { return was_interrupted_; }

  // While it lives, an interrupt also ends this thread's large factorisations, which can take
  // minutes. Their factors are then of no use, so whoever keeps one must ask `was_interrupted`.
  class Watch {
   public:
    explicit Watch(const Deadline& deadline) : outer_(std::exchange(watched_, &deadline)) {}
    Watch(const Watch&) = delete;
    ~Watch() { watched_ = outer_; }

    static bool sees_interrupt() {
      return watched_ && watched_->has_passed() && watched_->was_interrupted();
    }

   private:
    static inline thread_local const Deadline* watched_ = nullptr;
    const Deadline* outer_;
  };

 private:
  static double now() {
    const auto time = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration<double>(time).count();
  }

  const IsInterrupted is_interrupted_;
  void* const context_;
  const double end_;
  const std::thread::id owner_ = std::this_thread::get_id();
  mutable double next_question_ = 0;
  mutable std::atomic<bool> was_interrupted_{false};
};

}  // namespace unrolled_qp
