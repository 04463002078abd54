// The closed walks of a 4-cycle whose opposite corners have the same key.
//
// Where those are only compared by <>, counting all walks and taking these away, in O(m), halves a count from scratch.
#pragma once

#include "layers.hpp"
#include "native/meter.hpp"

namespace ivm {

// Not if the walks that are taken away might overflow. By Cauchy-Schwarz, the product of the relations' norms bounds
// any sum of walks.
inline bool can_take_away_revisits(const Layers& layers) {
    if (layers.length() != 4 || (layers.allowed(0) & layers.allowed(1)) != 5) return false;
    double product = 1;
    for (uint32_t layer = 0; layer < 4; ++layer) {
        double squares = 1;
        for (const Arcs& arcs : layers.arcs(layer, true))
            for (const Arc arc : arcs) squares += double(arc.weight) * double(arc.weight);
        product *= squares;
    }
    return product < 0x1p248;
}

inline void take_away_revisits(const Layers& layers, Sums& sums, Meter& meter) {
    const bool even = layers.allowed(0) == 5, odd = layers.allowed(1) == 5;
    const Buffer<int64_t> marks(layers.vertices.end());
    const Buffer<Int128> second_half(marks.size());

    // Calls visit(middle, weight) for the wedges from a key in a layer to the same key opposite, and sums them.
    auto returns = [&](uint32_t layer, Id id, auto visit) {
        const Arcs &out = layers.arcs(layer, true)[id], &back = layers.arcs(layers.after(layer, 2), false)[id];
        meter.add(1 + out.size() + back.size());
        Int128 sum = 0;
        for (const Arc arc : back) marks[arc.to] = arc.weight;
        for (const Arc arc : out) {
            const Int128 weight = Int128(arc.weight) * marks[arc.to];
            visit(arc.to, weight);
            sum += weight;
        }
        for (const Arc arc : back) marks[arc.to] = 0;
        return sum;
    };
    auto ignore = [](Id, Int128) {};
    for (Id id = 1; id < layers.vertices.end(); ++id) {
        if (even) sums.add(id, -returns(0, id, ignore) * returns(2, id, ignore));
        if (!odd) continue;
        // Those whose even corners meet as well are gone already.
        const Int128 all = returns(1, id, [&](Id corner, Int128 weight) { second_half[corner] = even ? weight : 0; });
        returns(3, id, [&](Id corner, Int128 weight) { sums.add(corner, weight * (second_half[corner] - all)); });
        for (const Arc arc : layers.arcs(1, true)[id]) second_half[arc.to] = 0;
    }
}

}  // namespace ivm
