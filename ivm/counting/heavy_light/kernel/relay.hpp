// Hands a batch's updates of the tables of pairs to a second thread, while the first goes on with the lists.
//
// Nothing else in a change reads those tables, and what an update reads is only added to the count. So the updates can
// run late, as long as those of one table run in order. They travel in a ring of parcels for each table. A thread that
// would have to wait runs a parcel instead. That shares the work out, and lets the first do without the second.
#pragma once

#include <condition_variable>
#include <optional>
#include <system_error>
#include <thread>

#include "pairs.hpp"

namespace ivm {

template <class Width>
class Relay {
public:
    using Sum = Width::Sum;

    static constexpr size_t MOST_CHANGES = 1 << 13;

    // A parcel holds up to this many cells.
    explicit Relay(size_t capacity) : capacity_(capacity) {
        for (Lane& lane : lanes_) {
            lane.gains.resize(MOST_CHANGES);
            for (Parcel& parcel : lane.parcels) {
                parcel.places.resize(capacity + OVERRUN);
                parcel.jobs.reserve(capacity / CELLS_A_JOB);
            }
        }
    }
    ~Relay() { stop(); }

    size_t memory() const {
        const size_t parcel = lanes_[0].parcels[0].places.memory() + capacity_ / CELLS_A_JOB * sizeof(Job);
        return lanes_.size() * (lanes_[0].gains.memory() + PARCELS * parcel);
    }

    // Until the next call, what an update sums is multiplied by `factor` and gained by this change.
    void credit(size_t change, Sum factor) { change_ = change, factor_ = factor; }
    // After `stop`.
    Sum take_gain(size_t change) {
        return std::exchange(lanes_[0].gains[change], 0) + std::exchange(lanes_[1].gains[change], 0);
    }

    void send(const PairUpdate<Width>& update, Entries<typename Width::Weight> ends) {
        Lane& lane = lanes_[update.cells.light != 0];
        while (!ends.empty()) {
            Parcel& parcel = lane.parcels[lane.sent % PARCELS];
            const size_t size = std::min(ends.size(), capacity_ - parcel.size);
            place(ends.first(size), update.cells.line, 1, &parcel.places[parcel.size]);
            parcel.jobs.push_back({update, {&parcel.places[parcel.size], size}, change_, factor_});
            ends = ends.subspan(size);
            if ((parcel.size += size) < capacity_ && parcel.jobs.size() < parcel.jobs.capacity()) return;
            start();
            hand_over(lane, PARCELS - 1);
        }
    }

    // Returns once all that was sent is in the tables.
    void drain() {
        for (Lane& lane : lanes_) hand_over(lane, 0);
    }

    // Drains, and ends the second thread.
    void stop() {
        drain();
        if (!second_) return;
        set_stopping(true);
        second_->join();
        second_.reset();
        set_stopping(false);
    }

private:
    static constexpr size_t PARCELS = 4, CELLS_A_JOB = 16;

    struct Job {
        PairUpdate<Width> update;
        Entries<typename Width::Wedges> ends;
        size_t change;
        Sum factor;
    };
    struct alignas(64) Parcel {
        std::vector<Job> jobs;
        Buffer<Entry<typename Width::Wedges>> places;
        size_t size = 0;
    };

    struct Lane {
        std::array<Parcel, PARCELS> parcels;
        Buffer<Sum> gains;  // by change
        // Under the mutex. The first thread alone writes `sent`.
        size_t sent = 0, done = 0;
        bool running = false;

        size_t ready() const { return running ? 0 : sent - done; }
    };

    void start() {
        try {
            if (!second_) second_.emplace([this] { serve(); });
        } catch (const std::system_error&) {
        } catch (const std::bad_alloc&) {
        }
    }

    void set_stopping(bool stopping) {
        const std::lock_guard lock(mutex_);
        stopping_ = stopping;
        moved_.notify_one();
    }

    void serve() {
        for (std::unique_lock lock(mutex_); !stopping_;) run_or_wait(lock);
    }

    // Closes the parcel that is being filled, and returns once at most `left` have yet to run.
    void hand_over(Lane& lane, size_t left) {
        std::unique_lock lock(mutex_);
        lane.sent += !lane.parcels[lane.sent % PARCELS].jobs.empty();
        moved_.notify_one();
        while (lane.sent - lane.done > left) run_or_wait(lock);
    }

    void run_or_wait(std::unique_lock<std::mutex>& lock) {
        Lane& lane = lanes_[lanes_[1].ready() >= lanes_[0].ready()];
        if (!lane.ready()) return moved_.wait(lock);
        lane.running = true;
        lock.unlock();
        run(lane.parcels[lane.done % PARCELS], lane.gains);
        lock.lock();
        lane.running = false;
        ++lane.done;
        moved_.notify_one();
    }

    static void run(Parcel& parcel, const Buffer<Sum>& gains) {
        auto ask = [](const Job& job) {
            for (auto end : job.ends.first(std::min(job.ends.size(), SWEEP_AHEAD))) fetch(job.update.address(end.id));
        };
        ask(parcel.jobs[0]);
        for (const Job& job : parcel.jobs) {
            if (&job != &parcel.jobs.back()) ask((&job)[1]);
            gains[job.change] += job.update(job.ends) * job.factor;
        }
        parcel.jobs.clear();
        parcel.size = 0;
    }

    const size_t capacity_;
    std::array<Lane, 2> lanes_;  // for the table without light wedges, and the one with
    size_t change_ = 0;
    Sum factor_ = 0;
    std::optional<std::thread> second_;
    std::mutex mutex_;
    std::condition_variable moved_;
    bool stopping_ = false;
};

}  // namespace ivm
