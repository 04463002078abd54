// Bulk load, second half: fills the tables of a graph that was just loaded, and counts its cycles.
//
// Each heavy vertex writes the cells that it shares with lower slots, so no two threads write one cell.
// A wedge is multiplied with those that reached its end before it, which counts each cycle as it closes.
#pragma once

#include "load.hpp"

namespace ivm {

template <class Width>
class Recount {
public:
    using Weight = Width::Weight;
    using Wedges = Width::Wedges;
    using Sum = Width::Sum;

    Recount(Graph<Width>& graph, const Loader<Width>& loader, const Options& options, const Host& host, Crew& crew,
            Statistics& statistics)
        : graph_(graph), ring_(graph.ring), loader_(loader), options_(options), host_(host), crew_(crew),
          statistics_(statistics), workers_(crew.threads()) {}

    // The weighted number of cycles: in a symmetric form, of those with distinct vertices, each once.
    Sum run() {
        rank_vertices();
        for (Worker& worker : workers_)
            for (auto& reach : worker.reach) reach.resize(graph_.marks.size());
        Sum twice = 0;
        by_product_ = ring_.length == 4 && product_pays();
        if (by_product_) twice = multiply_heavy_wedges();
        crew_.run(graph_.slots * ring_.layers, [&](size_t task, unsigned worker) {
            int layer = int(task % ring_.layers);
            Id slot = Id(graph_.slots - 1 - task / ring_.layers);
            if (slot < graph_.seated[layer].size()) fill(workers_[worker], layer, slot);
        });
        crew_.run((graph_.marks.size() / CHUNK + 1) * ring_.layers, [&](size_t task, unsigned worker) {
            int layer = int(task % ring_.layers);
            size_t first = task / ring_.layers * CHUNK, end = std::min<size_t>(first + CHUNK, graph_.layers[layer].end());
            for (size_t id = first; id < end; ++id)
                ring_.length == 4 ? count_light_cycles(workers_[worker], layer, Id(id))
                                  : count_triangles(workers_[worker], layer, Id(id));
        });
        Sum once = 0;
        for (const Worker& worker : workers_) {
            once += worker.once;
            twice += worker.twice;
            statistics_.work += worker.work;
        }
        return once + (twice >> 1);
    }

private:
    struct alignas(64) Worker {
        Sum once = 0, twice = 0;  // cycles, by how often each is met
        uint64_t work = 0, checked = 0;
        std::array<Buffer<Wedges>, 2> reach;  // wedges from the root to each vertex, by the root's side
        std::array<std::vector<Id>, 2> reached;
    };

    static constexpr size_t CHUNK = 512;

    void spend(Worker& worker, size_t steps) const {
        if ((worker.work += steps) - worker.checked < 1 << 18) return;
        worker.checked = worker.work;
        crew_.check();
    }

    int ways() const { return 1 + ring_.layered; }

    // The tables' cells for one heavy root, and the 4-cycles of which it is the heavy vertex of highest slot.
    void fill(Worker& worker, int layer, Id slot) {
        const Id root = graph_.seated[layer][slot];
        const Side first = ring_.forward(layer);
        if (ring_.length == 4 && !by_product_)
            for (Side side = first; side < first + ways(); ++side) {
                auto pairs = graph_.pairs(side, slot);
                // A cycle of four heavy vertices is met once for each diagonal.
                for (auto [x, weight] : graph_.list(side, root).heavy()) {
                    const auto& beyond = graph_.list(ring_.onward(side), graph_.seated[ring_.target(side)][x]);
                    worker.twice += add_wedges<false>(worker, pairs, beyond.heavy(), weight);
                }
            }
        for (int way = 0; way < ways(); ++way) {
            Side side = first + way;
            auto links = graph_.links(ring_.back(side), slot);
            for (auto [x, weight] : loader_.adjacency[side][root]) {
                if (graph_.vertex(ring_.target(side), x).heavy()) continue;
                const auto& beyond = graph_.list(ring_.onward(side), x);
                if (ring_.length == 3) {
                    add_paths(worker, links, beyond.heavy(), weight);
                    continue;
                }
                worker.once += add_wedges<true>(worker, graph_.pairs(side, slot), beyond.heavy(), weight);
                worker.once += add_reach(worker, way, beyond.light(), weight);
            }
        }
        for (int way = 0; way < ways(); ++way) {
            Side side = first + way;
            auto links = graph_.links(ring_.back(side), slot);
            for (Id y : worker.reached[way]) {
                Wedges wedges = std::exchange(worker.reach[way][y], Wedges(0));
                add_paths(worker, links, graph_.list(ring_.onward(ring_.onward(side)), y).heavy(), wedges);
            }
            worker.reached[way].clear();
            for (auto [other, weight] : graph_.list(ring_.back(side), root).heavy()) {
                if (other >= links.owned) break;
                links.lower(other).weight = weight;
                if (ring_.length == 4) worker.once += Sum(links.lower(other).paths) * weight;
            }
        }
    }

    template <bool MIDDLE_IS_LIGHT>
    Sum add_wedges(Worker& worker, const auto line, Entries<Weight> ends, Weight first) const {
        Sum cycles = 0;
        size_t i = 0;
        for (; i < ends.size() && ends[i].id < line.owned; ++i) {
            auto* cells = &line.lower(ends[i].id);
            Wedges wedge = Wedges(first) * ends[i].weight;
            cycles += Sum(cells[line.far].all) * wedge;
            cells[line.near].all += wedge;
            if (MIDDLE_IS_LIGHT) cells[line.near].light += wedge;
        }
        spend(worker, i + 1);
        return cycles;
    }

    void add_paths(Worker& worker, const auto line, Entries<Weight> ends, Sum paths) const {
        size_t i = 0;
        for (; i < ends.size() && ends[i].id < line.owned; ++i) line.lower(ends[i].id).paths += paths * ends[i].weight;
        spend(worker, i + 1);
    }

    Sum add_reach(Worker& worker, int way, Entries<Weight> ends, Weight first) const {
        Wedges *near = worker.reach[way].data(), *far = worker.reach[way ^ ring_.layered].data();
        Sum cycles = 0;
        for (auto [y, weight] : ends) {
            Wedges wedge = Wedges(first) * weight;
            cycles += Sum(far[y]) * wedge;
            if (near[y] == Wedges(0)) worker.reached[way].push_back(y);
            near[y] += wedge;
        }
        spend(worker, ends.size());
        return cycles;
    }

    // Chiba and Nishizeki: a cycle is counted from its vertex of highest degree, so that a list is only scanned
    // from a neighbour whose own is about as long. The order is coarse, so on even data one layer does it all.
    void rank_vertices() {
        for (int layer = 0; layer < ring_.layers; ++layer) {
            ranks_[layer].resize(graph_.layers[layer].end());
            for (Id id = 0; id < graph_.layers[layer].end(); ++id)
                ranks_[layer][id] = uint8_t(std::bit_width(graph_.vertex(layer, id).degree) / 3 * MAX_LAYERS + layer);
        }
    }
    uint64_t rank(int layer, Id id) const { return uint64_t(ranks_[layer][id]) << 32 | id; }

    void count_light_cycles(Worker& worker, int layer, Id root) const {
        if (graph_.vertex(layer, root).heavy()) return;
        const uint64_t top = rank(layer, root);
        const Side first = ring_.forward(layer);
        const int opposite = ring_.target(ring_.onward(first));
        Wedges* reach = worker.reach[0].data();
        auto each_wedge = [&](Side side, auto visit) {
            size_t steps = 0;
            const List<Weight>* beyond = graph_.lists[ring_.onward(side)].data();
            for (auto [x, weight] : graph_.list(side, root).light()) {
                if (rank(ring_.target(side), x) > top) continue;
                steps += beyond[x].light().size();
                for (auto entry : beyond[x].light()) visit(entry.id, Wedges(weight) * entry.weight);
            }
            spend(worker, steps);
            return steps;
        };
        for (Side side = first; side < first + ways(); ++side)
            for (auto entry : graph_.list(side, root).light())
                if (rank(ring_.target(side), entry.id) < top)
                    __builtin_prefetch(graph_.list(ring_.onward(side), entry.id).data());

        Sum cycles = 0;
        auto close = [&](Id y, Wedges wedge) {
            if (reach[y] != Wedges(0) && rank(opposite, y) < top) cycles += Sum(reach[y]) * wedge;
        };
        if (!ring_.layered) each_wedge(first, [&](Id y, Wedges wedge) { close(y, wedge), reach[y] += wedge; });
        else if (each_wedge(first, [&](Id y, Wedges wedge) { reach[y] += wedge; })) each_wedge(first + 1, close);
        else return;
        each_wedge(first, [&](Id y, Wedges) { reach[y] = 0; });
        worker.once += cycles;
    }

    void count_triangles(Worker& worker, int layer, Id root) const {
        const uint64_t top = rank(layer, root);
        const Side side = ring_.forward(layer), back = ring_.back(side);
        Wedges* marks = worker.reach[0].data();
        for (auto [y, weight] : loader_.adjacency[back][root])
            if (rank(ring_.target(back), y) < top) marks[y] = weight;
        Sum triangles = 0;
        for (auto [x, weight] : loader_.adjacency[side][root]) {
            if (rank(ring_.target(side), x) > top) continue;
            Entries<Weight> beyond = loader_.adjacency[ring_.onward(side)][x];
            Sum closing = 0;
            for (auto entry : beyond) closing += Sum(marks[entry.id]) * entry.weight;
            triangles += closing * weight;
            spend(worker, beyond.size());
        }
        for (auto entry : loader_.adjacency[back][root]) marks[entry.id] = 0;
        (ring_.layered ? worker.once : worker.twice) += triangles;
    }

    // Whether the wedges among heavy vertices come cheaper, and exactly, from single-precision matrix products.
    bool product_pays() const {
        constexpr double MULTIPLY_ADDS_PER_WEDGE = 60, STEPS_PER_CELL = 3, EXACT_IN_FLOAT = 0x1p24;
        if (!std::is_same_v<Width, Narrow> || !graph_.slots || options_.product == Choice::never) return false;
        double sparse = 0, dense = 0;
        for (int layer = 0; layer < ring_.layers; ++layer) {
            Side side = ring_.forward(layer), back = ring_.back(side);
            for (Id id : graph_.seated[layer]) {
                sparse += double(graph_.list(side, id).heavy().size() * graph_.list(back, id).heavy().size()) / (3 - ways());
                for (Side each : {side, back})
                    if (double(Int128(power_sum(graph_.list(each, id).heavy(), 2))) >= EXACT_IN_FLOAT) return false;
            }
            double cells = double(graph_.seated[ring_.target(side)].size() * graph_.seated[ring_.target(back)].size());
            dense += cells * (double(graph_.seated[layer].size()) / MULTIPLY_ADDS_PER_WEDGE + STEPS_PER_CELL);
        }
        return options_.product == Choice::always || dense < sparse;
    }

    static Sum power_sum(Entries<Weight> entries, int power) {
        Sum sum = 0;
        for (auto entry : entries) {
            Sum square = Sum(entry.weight) * entry.weight;
            sum += power == 2 ? square : square * square;
        }
        return sum;
    }

    // W = R_i · R_i+1 on the heavy vertices. Returns twice the cycles of four heavy vertices.
    Sum multiply_heavy_wedges() {
        Sum twice = 0, degenerate = 0;
        for (int layer = 0; layer < ring_.layers; ++layer) {
            Side side = ring_.forward(layer), onward = ring_.onward(side);
            twice += multiply(side, onward);
            if (ring_.layered) continue;
            // Squaring a cell also paired each of its wedges with itself.
            for (Id id : graph_.seated[layer]) {
                Sum squares = power_sum(graph_.list(side, id).heavy(), 2);
                degenerate += (squares * squares - power_sum(graph_.list(side, id).heavy(), 4)) >> 1;
            }
        }
        return ring_.layered ? twice : (twice - degenerate) >> 1;
    }

    // Stores one product, a band of rows at a time. Returns Σ near cell · far cell.
    Sum multiply(Side side, Side onward) {
        constexpr size_t BAND = 512;
        const size_t rows = graph_.seated[ring_.layer(side)].size(), inner = graph_.seated[ring_.target(side)].size(),
                     columns = graph_.seated[ring_.target(onward)].size();
        if (!rows || !inner || !columns) return 0;
        auto dense = [&](Side of, size_t from, size_t count, size_t width) {
            Buffer<float> matrix(count * width);
            for (size_t row = 0; row < count; ++row)
                for (auto [slot, weight] : graph_.list(of, graph_.seated[ring_.layer(of)][from + row]).heavy())
                    matrix[row * width + slot] = float(weight);
            return matrix;
        };
        Buffer<float> right = dense(onward, 0, inner, columns), product(std::min(BAND, rows) * columns);
        std::vector<Sum> sums(rows, Sum(0));
        for (size_t from = 0; from < rows; from += BAND) {
            size_t count = std::min(BAND, rows - from);
            host_.multiply(dense(side, from, count, inner).data(), right.data(), product.data(), count, inner, columns);
            crew_.run(count, [&](size_t row, unsigned) {
                const auto line = graph_.pairs(side, Id(from + row));
                Sum sum = 0;
                for (size_t column = 0, end = ring_.layered ? columns : from + row; column < end; ++column) {
                    auto* cells = &line[column];
                    cells[line.near].all = Wedges(int32_t(product[row * columns + column]));
                    sum += Sum(cells[line.near].all) * cells[line.far].all;
                }
                sums[from + row] = sum;
            });
        }
        ++statistics_.products;
        statistics_.work += rows * inner * columns;
        statistics_.multiplication_work += rows * inner * columns;
        Sum total = 0;
        for (const Sum& sum : sums) total += sum;
        return total;
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    const Loader<Width>& loader_;
    const Options& options_;
    const Host& host_;
    Crew& crew_;
    Statistics& statistics_;
    std::vector<Worker> workers_;
    std::array<Buffer<uint8_t>, MAX_LAYERS> ranks_;
    bool by_product_ = false;
};

}  // namespace ivm
