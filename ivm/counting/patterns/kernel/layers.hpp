// A ring of 3 or 4 weighted relations, for the sums at each key of layer 0. Relation i leads from layer i to the next.
//
// All layers share one numbering of keys, so relations that are the same, or each other's transpose, share a graph.
#pragma once

#include <array>

#include "native/dictionary.hpp"
#include "pattern.hpp"
#include "search/kernel/rules.hpp"

namespace ivm {

struct [[gnu::packed, gnu::aligned(4)]] Arc {
    Id to;
    int64_t weight;
};
using Arcs = std::vector<Arc>;

inline void add_to(Int128& sum, Int128 value) {
    if (__builtin_add_overflow(sum, value, &sum)) throw Overflow{};
}

inline Int128 times(Int128 a, Int128 b) {
    if (a == int64_t(a) && b == int64_t(b)) [[likely]]
        return Int128(int64_t(a)) * int64_t(b);
    Int128 product;
    if (__builtin_mul_overflow(a, b, &product)) throw Overflow{};
    return product;
}

struct RingShape {
    struct Side {
        uint32_t graph;
        bool flipped;
    };

    std::vector<Side> sides;
    // Of a 4-cycle: how layer 0 must compare with layer 2, and layer 1 with layer 3.
    std::array<Test, 2> opposite;
};

struct Layers : RingShape {
    struct Vertex {
        Key key;
        Id next;
    };
    // By direction, and then by vertex.
    using Graph = std::array<std::vector<Arcs>, 2>;

    const Texts& texts;
    std::vector<Graph> graphs{};
    Dictionary<Vertex> vertices{};

    uint32_t length() const { return uint32_t(sides.size()); }
    uint32_t after(uint32_t layer, uint32_t steps = 1) const {
        return layer + steps - (layer + steps < length() ? 0 : length());
    }
    uint32_t before(uint32_t layer) const { return after(layer, length() - 1); }

    // By vertex of a layer: its arcs to the next layer, or to the one before.
    const std::vector<Arcs>& arcs(uint32_t layer, bool ahead) const {
        const Side side = sides[ahead ? layer : before(layer)];
        return graphs[side.graph][side.flipped == ahead];
    }

    // What `Test::allowed` is for this layer against the one opposite.
    uint32_t allowed(uint32_t layer) const {
        const uint32_t bits = opposite[layer % 2].allowed;
        return layer < 2 ? bits : (bits & 2) | (bits & 1) << 2 | bits >> 2;
    }

    bool admits(uint32_t layer, Id own, Id other) const {
        const Test& test = opposite[layer % 2];
        if (test.allowed == 7) return true;
        if (test.allowed == 5) return own != other;
        if (layer >= 2) std::swap(own, other);
        return test.holds(vertices[own].key, vertices[other].key, texts);
    }

    Id intern(Key key) {
        if (const Id id = vertices.find(key)) return id;
        const Id id = vertices.add(key);
        for (Graph& graph : graphs)
            for (auto& lists : graph) lists.resize(vertices.end());
        return id;
    }
};

// Sums by vertex, of which few may be in use.
class Sums {
public:
    void fit(size_t end) { values_.resize(end), is_used_.resize(end); }
    size_t memory() const { return values_.memory() + is_used_.memory() + used_.capacity() * sizeof(Id); }

    void add(Id id, Int128 value) {
        if (!std::exchange(is_used_[id], true)) used_.push_back(id);
        add_to(values_[id], value);
    }

    // Calls visit(vertex, sum) for those in use, and leaves all at zero.
    void drain(auto visit) {
        for (Id id : used_) visit(id, std::exchange(values_[id], 0)), is_used_[id] = false;
        used_.clear();
    }

private:
    Buffer<Int128> values_;
    Buffer<bool> is_used_;
    std::vector<Id> used_;
};

}  // namespace ivm
