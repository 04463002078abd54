// A batch's changes between heavy vertices, made a relation at a time by two matrix products.
//
// In a layered ring the count and the wedges are linear in each relation. So for a block Δ of changes to A, the
// wedges gain Δ·B and D·Δ, and each cell is visited once however many of the changes reach it. No light path holds
// a tuple between two heavy vertices, so the other tables stay as they are.
#pragma once

#include <cmath>

#include "products.hpp"
#include "total.hpp"

namespace ivm {

template <class Width>
class Block {
public:
    using Weight = Width::Weight;
    using Wedges = Width::Wedges;
    using Sum = Width::Sum;

    Block(Graph<Width>& graph, Side side)
        : graph_(graph),
          ring_(graph.ring),
          sides_{side, ring_.mate(side)},
          places_{Places(graph.slots), Places(graph.slots)} {}

    void add(const Graph<Width>::Vertex& u, const Graph<Width>::Vertex& v, int64_t weight) {
        tuples_.push_back({{u.slot(), v.slot()}, weight});
    }

    bool empty() const { return tuples_.empty(); }

    // After the last `add`. Returns the nanoseconds that the block takes tuple by tuple, and by products.
    std::pair<double, double> costs() {
        uint64_t work = 0;
        double cells = 0, multiply_adds = 0;
        for (int end : {0, 1}) {
            for (const Tuple& tuple : tuples_) ++places_[end][tuple.slots[end]];
            for (Id slot = 0; slot < places_[end].size(); ++slot) {
                if (!places_[end][slot]) continue;
                work += std::exchange(places_[end][slot], Id(slots_[end].size())) * uint64_t(away(end, slot).size());
                slots_[end].push_back(slot);
            }
        }
        for (int end : {0, 1}) {
            cells += double(slots_[end].size() * opposite(end));
            multiply_adds += double(slots_[0].size() * slots_[1].size() * opposite(end));
        }
        const bool fits = tuples_.size() <= MOST_TUPLES && cells <= MOST_CELLS;
        return {cost_of_work(tuples_.size(), work), fits ? block_cost(tuples_.size(), cells, multiply_adds) : INFINITY};
    }

    // Sums and checks the changes of each tuple. Returns what the relation's sum of squares will be.
    double sum_changes(double squares, bool is_signed) {
        std::ranges::sort(tuples_, {}, [](const Tuple& tuple) { return tuple.slots[0] << 16 | tuple.slots[1]; });
        size_t kept = 0;
        for (const Tuple& tuple : tuples_) {
            if (kept && tuples_[kept - 1].slots == tuple.slots) tuples_[kept - 1].change += tuple.change;
            else tuples_[kept++] = tuple;
        }
        tuples_.resize(kept);
        std::erase_if(tuples_, [](const Tuple& tuple) { return !tuple.change; });
        for (const Tuple& tuple : tuples_) {
            const Int128 before = link(tuple).weight, after = before + tuple.change;
            if (after < 0 && !is_signed) throw Absent{ring_.relation(sides_[0]), key(0, tuple), key(1, tuple)};
            squares = replace_square(squares, double(before), double(after));
        }
        return squares;
    }

    // Changes nothing. Returns false if single precision might not be exact: no partial sum may pass 2^24.
    bool multiply(const Host& host, Statistics& statistics) {
        for (int end : {0, 1}) {
            const size_t rows = slots_[end].size(), inner = slots_[!end].size(), columns = opposite(end);
            if (!columns || tuples_.empty()) continue;
            const Buffer<float> left(rows * inner), right(columns * inner);
            float largest_left = 0, largest_right = 0;
            auto store = [](float& cell, float value, float& largest) {
                largest = std::max(largest, std::abs(cell = value));
            };
            for (const auto& [slots, change] : tuples_)
                store(left[places_[end][slots[end]] * inner + places_[!end][slots[!end]]], float(change), largest_left);
            for (size_t i = 0; i < inner; ++i)
                for (auto [slot, weight] : away(!end, slots_[!end][i]))
                    store(right[slot * inner + i], float(weight), largest_right);
            if (double(largest_left) * std::max(largest_right, 1.0f) * double(inner) >= 0x1p24) return false;
            gains_[end].resize(rows * columns);
            for (size_t from = 0; from < rows; from += BAND)
                multiply_band(host, statistics, &left[from * inner], right.data(), &gains_[end][from * columns],
                              std::min(BAND, rows - from), inner, columns);
        }
        return true;
    }

    // Makes the changes, and lists them in `made`.
    void commit(Total<Width>& total, Changes& made, Statistics& statistics) {
        for (int end : {0, 1}) {
            total.add(add_wedges(end));
            statistics.work += gains_[end].size();
            gains_[end] = {};
        }
        for (const Tuple& tuple : tuples_) {
            const Id u = id(0, tuple.slots[0]), v = id(1, tuple.slots[1]);
            const Weight before = graph_.take(sides_[0], u, v), after = Weight(before + tuple.change);
            total.change(sides_[0], u, v, before, after, graph_.light_paths(sides_[0], tuple.slots[0], tuple.slots[1]));
            graph_.put(sides_[0], u, v, after);
            made.add(ring_.relation(sides_[0]), key(0, tuple), key(1, tuple), tuple.change);
        }
        statistics.work += tuples_.size();
        ++statistics.blocks;
    }

    // Calls visit(layer, id) for each vertex that the block touches and that still has its slot.
    template <class Visit>
    void each_vertex(Visit visit) const {
        for (int end : {0, 1})
            for (Id slot : slots_[end])
                if (slot < graph_.seated[layer(end)].size() && id(end, slot)) visit(layer(end), id(end, slot));
    }

private:
    struct Tuple {
        std::array<Id, 2> slots;
        Int128 change;
    };
    using Places = std::vector<Id>;

    // These bound the scratch memory, and the wait of an interrupt during `commit`.
    static constexpr size_t MOST_TUPLES = (1 << 23) / Width::BITS, MOST_CELLS = (1 << 30) / Width::BITS;

    // An `end` is 0 for the tuples' left vertices and 1 for their right ones.
    int layer(int end) const { return ring_.layer(sides_[end]); }
    Id id(int end, Id slot) const { return graph_.seated[layer(end)][slot]; }
    Key key(int end, const Tuple& tuple) const { return graph_.vertex(layer(end), id(end, tuple.slots[end])).key; }
    size_t opposite(int end) const { return graph_.seated[layer(end) ^ 2].size(); }
    Entries<Weight> away(int end, Id slot) const { return graph_.list(ring_.back(sides_[end]), id(end, slot)).heavy(); }
    const Width::Link& link(const Tuple& tuple) const {
        return graph_.links(sides_[0], tuple.slots[0])[tuple.slots[1]];
    }

    // Returns the cycles that the new wedges close. They are those of `Paths::cycles_hh`, summed over the block.
    Sum add_wedges(int end) const {
        const size_t columns = opposite(end);
        Sum cycles = 0;
        for (size_t row = 0; row * columns < gains_[end].size(); ++row) {
            const auto cells = graph_.pairs(sides_[end], slots_[end][row]);
            const float* gains = &gains_[end][row * columns];
            for (Id y = 0; y < columns; ++y) {
                const Wedges gain = int32_t(gains[y]);
                const size_t pair = cells.line[y];
                cycles += Sum(cells.get(pair + cells.far + cells.light)) * gain;
                cells.add(pair + cells.near, gain);
            }
        }
        return cycles;
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    const std::array<Side, 2> sides_;
    std::vector<Tuple> tuples_;
    std::array<std::vector<Id>, 2> slots_;  // the ends that the block touches, ascending
    std::array<Places, 2> places_;          // by slot: its index among those
    std::array<Buffer<float>, 2> gains_;    // for each of them, the new wedges to each opposite slot
};

// Picks the blocks of a batch that products make cheaper, and makes them.
template <class Width>
class Blocks {
public:
    Blocks(Graph<Width>& graph, Classes<Width>& classes, const Options& options, const Host& host)
        : graph_(graph), ring_(graph.ring), classes_(classes), options_(options), host_(host) {}

    // Returns whether any block pays, and the whole batch then takes less than `budget` nanoseconds.
    // It then reserves the room that `make` needs in `made` and `rest`.
    bool plan(const Batch& batch, double budget, Changes& made, Changes& rest) {
        constexpr size_t SMALLEST = 256;
        const bool forced = options_.product == Choice::always;
        if (!ring_.layered || ring_.length != 4 || !graph_.slots || options_.product == Choice::never) return false;
        if (!forced && (batch.size < SMALLEST || block_cost(batch.size, 0, 0) > budget)) return false;
        classes_.end_transit(host_);
        try {
            sort_rows(batch);
            double cost = classes_.estimate().change_cost * double(std::ranges::count(block_of_, NONE));
            for (int relation = 0; relation < ring_.relations; ++relation) {
                const auto [by_tuple, by_product] = blocks_[relation].costs();
                chosen_[relation] = !blocks_[relation].empty() && (forced || by_product < by_tuple);
                cost += chosen_[relation] ? by_product : by_tuple;
            }
            if (!std::ranges::count(chosen_, true) || (!forced && cost >= budget)) return false;
            made.reserve(batch.size);
            rest.reserve(batch.size);
            return true;
        } catch (const std::bad_alloc&) {
            return false;
        }
    }

    // `made` gets each block as it is made, also if a later one fails. `rest` gets the other rows.
    void make(const Batch& batch, Total<Width>& total, Squares& squares, Statistics& statistics, Changes& made,
              Changes& rest) {
        for (int relation = 0; relation < ring_.relations; ++relation) {
            if (!chosen_[relation]) continue;
            Block<Width>& block = blocks_[relation];
            Squares after = squares;
            after[relation] = block.sum_changes(squares[relation], options_.is_signed);
            try {
                chosen_[relation] = Width::holds(after) && block.multiply(host_, statistics);
            } catch (const std::bad_alloc&) {
                chosen_[relation] = false;
            }
            if (!chosen_[relation]) continue;
            block.commit(total, made, statistics);
            squares = after;
        }
        // Only now may a vertex lose its slot, or begin to change class.
        for (const auto& block : blocks_) block.each_vertex([&](int layer, Id id) { classes_.review(layer, id); });
        for (size_t i = 0; i < made.size(); ++i) {
            if (i % 256 == 0) host_.poll();
            classes_.advance();
        }
        for (size_t i = 0; i < batch.size; ++i)
            if (block_of_[i] == NONE || !chosen_[block_of_[i]]) rest.add(batch, i);
    }

private:
    static constexpr int8_t NONE = -1;

    void sort_rows(const Batch& batch) {
        for (int relation = 0; relation < ring_.relations; ++relation)
            blocks_.emplace_back(graph_, ring_.forward(relation));
        block_of_.assign(batch.size, NONE);
        for (size_t i = 0; i < batch.size; ++i) {
            if (i % (1 << 16) == 0) host_.poll();
            const int64_t relation = batch.relation[i];
            if (relation < 0 || relation >= ring_.relations) continue;
            const auto &lefts = graph_.layers[relation], &rights = graph_.layers[(relation + 1) % ring_.layers];
            const auto &u = lefts[lefts.find(batch.left[i])], &v = rights[rights.find(batch.right[i])];
            if (!u.heavy() || !v.heavy()) continue;
            blocks_[relation].add(u, v, batch.weight[i]);
            block_of_[i] = int8_t(relation);
        }
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    Classes<Width>& classes_;
    const Options& options_;
    const Host& host_;
    std::vector<Block<Width>> blocks_;  // by relation
    std::array<bool, MAX_LAYERS> chosen_{};
    std::vector<int8_t> block_of_;  // by row
};

}  // namespace ivm
