// Carries the pieces of a listing from the threads that find them to the one thread that may call Python.
#pragma once

#include <mutex>
#include <string>

#include "thread_pool.hpp"

namespace ivm {

// One piece: the bytes of each of its columns.
using Parcel = std::vector<std::string>;
using Recipient = std::function<void(const Parcel&)>;

template <class Items>
std::string bytes_of(const Items& items) {
    if (!items.size()) return {};
    return {reinterpret_cast<const char*>(items.data()), items.size() * sizeof(*items.data())};
}

class Outbox {
public:
    explicit Outbox(Recipient recipient) : recipient_(std::move(recipient)) {}

    // Waits while the box is full, so memory stays bounded. The pool's poll must call `deliver`.
    void put(Parcel parcel, const ThreadPool& pool) {
        for (;; std::this_thread::sleep_for(std::chrono::microseconds(200))) {
            pool.check();
            const std::lock_guard lock(mutex_);
            if (parcels_.size() < CAPACITY) return parcels_.push_back(std::move(parcel));
        }
    }

    void deliver() {
        std::vector<Parcel> taken;
        {
            const std::lock_guard lock(mutex_);
            taken.swap(parcels_);
        }
        for (const Parcel& parcel : taken) recipient_(parcel);
    }

private:
    static constexpr size_t CAPACITY = 32;

    const Recipient recipient_;
    std::mutex mutex_;
    std::vector<Parcel> parcels_;
};

}  // namespace ivm
