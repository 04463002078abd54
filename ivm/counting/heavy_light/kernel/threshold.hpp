// Picks the degree from which a vertex is heavy, by the estimated cost of a change.
#pragma once

#include <bit>

#include "ring.hpp"

namespace ivm {

// How many vertices of each layer have about each degree: four buckets to a doubling.
class Histogram {
public:
    static constexpr int BUCKETS = 124;

    static int bucket(uint32_t degree) {
        int shift = std::bit_width(degree | 4) - 3;
        return 4 * shift + int(degree >> shift);
    }
    static uint64_t lowest(int bucket) { return bucket < 8 ? bucket : uint64_t(4 + bucket % 4) << (bucket / 4 - 1); }

    // Bucket 0 is not kept right: vertices come from it and vanish into it.
    void move(int layer, uint32_t from, uint32_t to) {
        --counts_[layer][bucket(from)];
        ++counts_[layer][bucket(to)];
    }
    uint32_t count(int layer, int bucket) const { return counts_[layer][bucket]; }

private:
    uint32_t counts_[MAX_LAYERS][BUCKETS] = {};
};

struct Estimate {
    uint32_t threshold = 0;
    double change_cost = 0, count_cost = 0;  // nanoseconds for one change, and to fill the tables and count
};

// `pair_bytes` is what the tables take for each pair of slots. `current` stays unless another threshold is
// clearly better; 0 means that there is none.
Estimate choose_threshold(const Histogram& degrees, const Ring& ring, size_t slot_limit, double pair_bytes,
                          uint32_t current);

// Nanoseconds for changes that took this much work, and for a recount of this many rows.
double cost_of_work(size_t changes, uint64_t work);
double recount_cost(const Estimate& estimate, size_t rows, unsigned threads);
// And for changes between heavy vertices that reach the tables through products.
double block_cost(size_t changes, double cells, double multiply_adds);

// How many multiply-adds of a BLAS product cost as much as one wedge taken from the lists.
constexpr double MULTIPLY_ADDS_PER_WEDGE = 30;

}  // namespace ivm
