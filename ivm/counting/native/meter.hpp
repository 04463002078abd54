// Counts a kernel's steps, and looks for Ctrl-C every few milliseconds' worth of them.
#pragma once

#include "thread_pool.hpp"

namespace ivm {

class Meter {
public:
    explicit Meter(Poll poll) : poll_(std::move(poll)) {}

    uint64_t steps() const { return steps_; }

    // May throw, so the caller's state must be whole.
    void add(uint64_t steps) {
        if ((steps_ += steps) >= next_poll_) [[unlikely]] {
            next_poll_ = steps_ + STEPS_BETWEEN_POLLS;
            poll_();
        }
    }
    // Never throws.
    void record(uint64_t steps) { steps_ += steps; }

private:
    static constexpr uint64_t STEPS_BETWEEN_POLLS = 1 << 14;

    Poll poll_;
    uint64_t steps_ = 0, next_poll_ = 0;
};

}  // namespace ivm
