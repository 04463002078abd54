// What a change does to the table of pairs. Its tuple makes a wedge from one heavy end to each heavy neighbour of the
// other end: it adds those, and sums the wedges round the far way.
#pragma once

#include "graph.hpp"
#include "sweep.hpp"

namespace ivm {

template <class Width>
struct PairUpdate {
    using Wedges = Width::Wedges;
    using Sum = Width::Sum;

    enum Kind { READ_ALL, READ_LIGHT, LIGHT_MIDDLE };  // the last also reads all

    Graph<Width>::PairCells cells;
    Kind kind;
    Width::Weight change;

    const void* address(Id place) const { return cells.table + place; }

    // The first SWEEP_AHEAD places have been asked for.
    Sum operator()(Entries<Wedges> ends) const {
        if (kind == LIGHT_MIDDLE && cells.light) return visit<true>(ends, cells.far);
        return visit<false>(ends, cells.far + (kind == READ_LIGHT ? cells.light : 0));
    }

private:
    template <bool ADD_LIGHT>
    Sum visit(Entries<Wedges> ends, size_t read_at) const {
        auto term = [this, near = cells.table + cells.near, far = cells.table + read_at, light = cells.light,
                     change = change](size_t pair, Wedges weight) {
            const Wedges added = weight * change;
            if constexpr (Width::Pair::SPLIT) {
                // One test shows that all the counts are short, and stay so.
                const Wedges read = far[pair].stored, all = near[pair].stored;
                const Wedges lights = ADD_LIGHT ? near[pair + light].stored : all;
                if (uint32_t(read | all | lights | (all + added) | (lights + added)) <= INT16_MAX) [[likely]] {
                    near[pair].stored = int16_t(all + added);
                    if (ADD_LIGHT) near[pair + light].stored = int16_t(lights + added);
                    return Sum(read) * weight;
                }
            }
            const Sum closing = Sum(cells.get(far - cells.table + pair)) * weight;
            cells.add(pair + cells.near, added);
            if (ADD_LIGHT) cells.add(pair + cells.near + light, added);
            return closing;
        };
        return sum_cells<Sum>(cells.table + cells.near, ends, term);
    }
};

}  // namespace ivm
