// The sums at the vertices of layer 0, from scratch, in O(m^1.5) steps and without listing a cycle.
//
// Each cycle is found from its vertex of highest degree, the *top*. With F(f) the weight of the wedges from the top to
// a far vertex f one way round, a wedge of weight w the other way round stands for cycles of weight w · F(f). They go
// to its top, its middle or its far end, whichever is in layer 0. Where the two middles are compared, both kinds are
// taken in order of key, so that F holds just the wedges that the comparison admits.
#pragma once

#include <span>

#include "layers.hpp"
#include "native/meter.hpp"

namespace ivm {

using Ranks = std::vector<std::vector<uint64_t>>;

// By layer and vertex. No two are equal.
inline Ranks rank_by_degree(const Layers& layers) {
    Ranks ranks(layers.length(), std::vector<uint64_t>(layers.vertices.end()));
    for (uint32_t layer = 0; layer < layers.length(); ++layer)
        for (Id id = 1; id < layers.vertices.end(); ++id) {
            const size_t degree = layers.arcs(layer, true)[id].size() + layers.arcs(layer, false)[id].size();
            ranks[layer][id] = std::min<uint64_t>(degree, (1 << 30) - 1) << 34 | uint64_t(id) << 2 | layer;
        }
    return ranks;
}

class Wedges {
public:
    Wedges(const Layers& layers, const Ranks& ranks, Poll poll)
        : meter(poll),
          credits(layers.vertices.end()),
          layers_(layers),
          ranks_(ranks),
          reached_(credits.size()),
          is_far_(credits.size()),
          fars_(credits.size()) {}

    Meter meter;
    Buffer<Int128> credits;  // by vertex

    // Adds the cycles that have this top.
    void from(uint32_t layer, Id top) {
        layer_ = layer, top_ = top, rank_ = ranks_[layer][top];
        // The second kind of wedge is the one whose middle is in layer 0, if either is.
        const bool ahead = layer != 1;
        const uint32_t middle = ahead ? layers_.after(layer) : layers_.before(layer);
        if (!gather(firsts_, !ahead) || !gather(seconds_, ahead)) return;
        if (layers_.length() == 3) {
            for (const Arc& first : firsts_) reached_[fars_[far_count_++] = first.to] = first.weight;
        } else if (const uint32_t allowed = layers_.allowed(middle); allowed == 7) {
            for (const Arc& first : firsts_) reach(first, !ahead);
        } else {
            return in_order(middle, allowed, ahead);
        }
        for (const Arc& second : seconds_) close(second, ahead);
        forget();
    }

private:
    bool gather(Arcs& middles, bool ahead) {
        const auto& ranks = ranks_[ahead ? layers_.after(layer_) : layers_.before(layer_)];
        const Arcs& arcs = layers_.arcs(layer_, ahead)[top_];
        meter.add(1 + arcs.size());
        middles.clear();
        for (const Arc& arc : arcs)
            if (ranks[arc.to] < rank_) middles.push_back(arc);
        return !middles.empty();
    }

    // `allowed` is for a second middle against a first.
    void in_order(uint32_t middle, uint32_t allowed, bool ahead) {
        Test less = layers_.opposite[middle % 2];
        less.allowed = 1;
        auto is_less = [&](const Arc& a, const Arc& b) {
            if (allowed == 5) return a.to < b.to;
            return less.holds(layers_.vertices[a.to].key, layers_.vertices[b.to].key, layers_.texts);
        };
        for (Arcs* middles : {&firsts_, &seconds_}) std::ranges::sort(*middles, is_less);
        for (const bool rising : {true, false}) {
            if (allowed & (rising ? 4 : 1)) {
                auto first = firsts_.begin();
                for (const Arc& second : seconds_) {
                    for (; first != firsts_.end(); reach(*first++, !ahead))
                        if (first->to == second.to ? !(allowed & 2) : is_less(*first, second) != rising) break;
                    close(second, ahead);
                }
                forget();
            }
            for (Arcs* middles : {&firsts_, &seconds_}) std::ranges::reverse(*middles);
        }
    }

    // The two inner loops keep all that they read in locals, since their stores might alias any member.
    void reach(const Arc& first, bool ahead) {
        const Arcs& arcs = layers_.arcs(ahead ? layers_.after(layer_) : layers_.before(layer_), ahead)[first.to];
        const uint64_t *ranks = ranks_[layers_.after(layer_, 2)].data(), rank = rank_;
        const uint32_t allowed = layers_.allowed(layer_);
        const bool is_ordered = (allowed & 5) != 5;
        const Id excluded = allowed & 2 ? NO_VERTEX : top_;
        const int64_t weight = first.weight;
        Int128* reached = reached_.data();
        Id* fars = fars_.data();
        uint8_t* is_far = is_far_.data();
        size_t count = far_count_;
        for (const Arc arc : arcs) {
            if (ranks[arc.to] > rank || arc.to == excluded) continue;
            if (is_ordered && !layers_.admits(layer_, top_, arc.to)) continue;
            fars[count] = arc.to, count += !std::exchange(is_far[arc.to], true);
            add_to(reached[arc.to], Int128(weight) * arc.weight);
        }
        far_count_ = count;
        meter.add(arcs.size());
    }

    void close(const Arc& second, bool ahead) {
        if (!far_count_) return;
        const uint32_t middle = ahead ? layers_.after(layer_) : layers_.before(layer_);
        const Arcs& arcs = layers_.arcs(middle, ahead)[second.to];
        const Int128* reached = reached_.data();
        const int64_t weight = second.weight;
        meter.add(arcs.size());
        if (layer_ && middle) {
            Int128* sums = credits.data();
            for (const Arc arc : arcs) add_to(sums[arc.to], times(reached[arc.to], Int128(weight) * arc.weight));
            return;
        }
        Int128 sum = 0;
        for (const Arc arc : arcs) add_to(sum, times(reached[arc.to], arc.weight));
        add_to(credits[middle ? top_ : second.to], times(sum, weight));
    }

    void forget() {
        for (Id far : std::span(fars_.data(), std::exchange(far_count_, 0))) reached_[far] = 0, is_far_[far] = false;
    }

    const Layers& layers_;
    const Ranks& ranks_;
    uint32_t layer_ = 0;
    Id top_ = 0;
    uint64_t rank_ = 0;
    Arcs firsts_, seconds_;
    // F, by far vertex, and the vertices where it may not be zero.
    Buffer<Int128> reached_;
    Buffer<uint8_t> is_far_;
    Buffer<Id> fars_;
    size_t far_count_ = 0;
};

}  // namespace ivm
