// Runs tasks on several threads, and stops them all when one fails or the user interrupts.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <functional>
#include <future>
#include <system_error>
#include <thread>
#include <vector>

namespace ivm {

// Throws if the user has interrupted. Only the thread that called the kernel may call it.
using Poll = std::function<void()>;

class ThreadPool {
public:
    ThreadPool(unsigned threads, const Poll& poll) : threads_(std::max(threads, 1u)), poll_(poll) {}

    unsigned threads() const { return threads_; }

    // Long tasks call this every few milliseconds.
    void check() const {
        if (stopped_.load(std::memory_order_relaxed)) throw Stopped{};
        if (std::this_thread::get_id() == caller_) poll_();
    }
    // The same, for the body of a loop over small items.
    void check(size_t index) const {
        if (index % (1 << 16) == 0) check();
    }

    // Calls step(index) for every index below `count`, on this thread, with checks in between.
    template <class Step>
    void each(size_t count, Step step) const {
        constexpr size_t STRIDE = 1 << 16;
        for (size_t from = 0; from < count; from += STRIDE) {
            check();
            for (size_t index = from, end = std::min(count, from + STRIDE); index < end; ++index) step(index);
        }
    }

    // Calls task(index, worker) for every index below `tasks`; worker < threads().
    void run(size_t tasks, const std::function<void(size_t, unsigned)>& task) {
        std::atomic<size_t> next = 0;
        auto work = [&](unsigned worker) {
            try {
                for (size_t index; (index = next++) < tasks;) {
                    check();
                    task(index, worker);
                }
            } catch (const Stopped&) {
            } catch (...) {
                stopped_ = true;
                throw;
            }
        };
        std::vector<std::future<void>> others;  // their destructors wait
        try {
            others.reserve(threads_);
            try {
                for (unsigned worker = 1; worker < threads_ && worker < tasks; ++worker)
                    others.push_back(std::async(std::launch::async, work, worker));
            } catch (const std::system_error&) {
                // The system has no more threads to give; those that started do the work.
            }
            work(0);
            for (auto& other : others) {
                while (other.wait_for(std::chrono::milliseconds(20)) != std::future_status::ready) poll_();
                other.get();
            }
        } catch (...) {
            stopped_ = true;
            throw;
        }
    }

private:
    struct Stopped {};

    unsigned threads_;
    const Poll& poll_;
    std::thread::id caller_ = std::this_thread::get_id();
    std::atomic<bool> stopped_ = false;
};

}  // namespace ivm
