// Bulk load: gives the keys of one layer their ids.
#pragma once

#include "engine.hpp"
#include "native/thread_pool.hpp"
#include "vector.hpp"

namespace ivm {

// Replaces each key in the columns by an id from 1. The result holds the key of each id.
class Numbering {
public:
    Numbering(std::vector<std::span<int64_t>> columns, const ThreadPool& pool)
        : columns_(std::move(columns)), pool_(pool) {}

    Buffer<Key> run() {
        Key lowest = INT64_MAX, highest = INT64_MIN;
        size_t rows = 0;
        for (auto column : columns_) {
            rows += column.size();
            for (Key key : column) lowest = std::min(lowest, key), highest = std::max(highest, key);
        }
        if (rows >= UINT32_MAX) throw std::bad_alloc();
        uint64_t range = uint64_t(highest) - uint64_t(lowest);
        if (rows) range / 4 < rows ? by_offset(lowest, range + 1) : by_hash();
        return std::move(keys_);
    }

private:
    struct Place {
        Key key;
        Id id;
    };

    static constexpr size_t AHEAD = 16;

    // Keys that lie close together need no hashing, and keep their order.
    void by_offset(Key lowest, size_t range) {
        Buffer<Id> ids(range);
        for (auto column : columns_) pool_.each(column.size(), [&](size_t i) { ids[column[i] - lowest] = 1; });
        keys_.resize(size_t(std::ranges::count(ids, 1)) + 1);
        for (size_t offset = 0, id = 1; id < keys_.size(); ++offset) {
            keys_[id] = lowest + Key(offset);
            id += std::exchange(ids[offset], Id(id));
        }
        for (auto column : columns_) pool_.each(column.size(), [&](size_t i) { column[i] = ids[column[i] - lowest]; });
    }

    void by_hash() {
        Buffer<Place> places(1024);
        size_t mask = places.size() - 1;
        auto locate = [&](Key key) -> Place& {
            size_t index = mix(key) & mask;
            while (places[index].key != key && places[index].id) index = (index + 1) & mask;
            return places[index];
        };
        for (auto column : columns_)
            pool_.each(column.size(), [&](size_t i) {
                if (i + AHEAD < column.size()) fetch(&places[mix(column[i + AHEAD]) & mask]);
                Place& place = locate(column[i]);
                if (!place.id) {
                    place = {column[i], Id(keys_.size())};
                    keys_.push_back(column[i]);
                }
                column[i] = place.id;
                if (2 * keys_.size() < mask) return;
                const Buffer<Place> old = std::exchange(places, Buffer<Place>(2 * places.size()));
                mask = places.size() - 1;
                pool_.each(old.size(), [&](size_t j) {
                    if (old[j].id) locate(old[j].key) = old[j];
                });
            });
    }

    std::vector<std::span<int64_t>> columns_;
    const ThreadPool& pool_;
    Buffer<Key> keys_{1};
};

}  // namespace ivm
