// The vertices of one layer, found by key. Linear hashing splits one bucket at a time, so nothing is ever
// rehashed all at once.
#pragma once

#include <bit>

#include "basics.hpp"
#include "buffer.hpp"

namespace ivm {

constexpr Id NO_VERTEX = 0;

// `Vertex` has the members `key` and `next`. Id 0 is never given out.
template <class Vertex>
class Dictionary {
public:
    Vertex& operator[](Id id) const { return vertices_[id]; }
    Id end() const { return Id(vertices_.size()); }
    size_t size() const { return size_; }
    size_t memory() const { return vertices_.memory() + buckets_.memory(); }

    Dictionary copy() const {
        Dictionary other;
        other.vertices_ = vertices_.copy();
        other.buckets_ = buckets_.copy();
        other.half_ = half_, other.size_ = size_, other.free_ = free_;
        return other;
    }

    Id& bucket(Key key) const {
        size_t index = mix(uint64_t(key)) & (2 * half_ - 1);
        return buckets_[choose(index < buckets_.size(), index, index - half_)];
    }

    Id find(Key key) const {
        Id id = bucket(key);
        while (id && vertices_[id].key != key) id = vertices_[id].next;
        return id;
    }

    // One step of `find`, without a branch.
    Id closer(Id id, Key key) const { return choose(vertices_[id].key == key, id, vertices_[id].next); }

    // Fills an empty dictionary: keys[id] for every id from 1. The keys differ.
    void assign(const Buffer<Key>& keys, Arena& arena, const auto& pool) {
        constexpr size_t AHEAD = 16;
        size_ = keys.size() - 1;
        vertices_ = Buffer<Vertex>::growing(keys.size(), arena);
        buckets_ = Buffer<Id>::growing(BUCKETS_PER_KEY * size_ + 1, arena);
        half_ = std::bit_floor(buckets_.size());
        std::ranges::fill(buckets_, NO_VERTEX);  // or each page would fault twice, once for the read
        pool.each(size_, [&](size_t i) {
            if (i + AHEAD < size_) fetch(&bucket(keys[i + AHEAD]));
            vertices_[i + 1].key = keys[i + 1];
            vertices_[i + 1].next = std::exchange(bucket(keys[i + 1]), Id(i + 1));
        });
    }

    // A new, zeroed vertex that `find` now gives for this key.
    Id add(Key key) {
        Id id = free_;
        if (id) {
            free_ = vertices_[id].next;
        } else {
            id = end();
            if (id == UINT32_MAX) throw std::bad_alloc();
            vertices_.resize(size_t(id) + 1);
        }
        ++size_;
        while (buckets_.size() < BUCKETS_PER_KEY * size_) split();
        vertices_[id].key = key;
        vertices_[id].next = std::exchange(bucket(key), id);
        return id;
    }

    // Keeps the vertex, but `find` no longer gives it.
    void hide(Id id) {
        Id* link = &bucket(vertices_[id].key);
        while (*link != id) link = &vertices_[*link].next;
        *link = vertices_[id].next;
    }

    // Gives the id of a hidden vertex back for reuse.
    void recycle(Id id) {
        vertices_[id] = {};
        vertices_[id].next = std::exchange(free_, id);
        --size_;
    }

private:
    static constexpr size_t BUCKETS_PER_KEY = 2;

    void split() {
        Id id = std::exchange(buckets_[buckets_.size() - half_], NO_VERTEX);
        buckets_.push_back(NO_VERTEX);
        while (id) id = std::exchange(vertices_[id].next, std::exchange(bucket(vertices_[id].key), id));
        if (buckets_.size() == 2 * half_) half_ *= 2;
    }

    Buffer<Vertex> vertices_{1};
    Buffer<Id> buckets_{1};
    size_t half_ = 1, size_ = 0;
    Id free_ = NO_VERTEX;
};

}  // namespace ivm
