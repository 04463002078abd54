// Bulk load, second half: fills the tables of a graph that was just loaded, and counts its cycles.
//
// Each heavy vertex works out, in short rows of its own, the cells that it shares with lower slots. So no two
// threads write one cell, and the tables are written once and in order. A 4-cycle is counted by its heavy corners:
//
//   two opposite   Σ W[u,y] · W'[u,y], which meets a cycle of four heavy vertices once for each diagonal
//   two adjacent   Σ P[u,v] · R(u,v)
//   one            from that corner, by the wedges that reach each light vertex
//   none           from its corner of highest degree (Chiba and Nishizeki)
#pragma once

#include "load.hpp"
#include "products.hpp"

namespace ivm {

template <class Width>
class Recount {
public:
    using Weight = Width::Weight;
    using Wedges = Width::Wedges;
    using Sum = Width::Sum;

    Recount(Graph<Width>& graph, const Loader<Width>& loader, const Options& options, const Host& host,
            ThreadPool& pool, Statistics& statistics)
        : graph_(graph),
          ring_(graph.ring),
          ways_(1 + ring_.layered),
          loader_(loader),
          options_(options),
          host_(host),
          pool_(pool),
          statistics_(statistics),
          workers_(pool.threads()) {}

    // The weighted number of cycles: in a symmetric form, of those with distinct vertices, each once.
    Sum run() {
        rank_vertices();
        for (Worker& worker : workers_) worker.make_room(graph_.marks.size(), graph_.slots + 1);
        const bool by_product = wants_product();
        // A layer at a time, so that the lists in use stay in the cache.
        for (int layer = 0; layer < ring_.layers; ++layer) {
            for (int way = 0; way < ways_ && by_product; ++way)
                products_[way] = {graph_, ring_.forward(layer) + way, host_, statistics_};
            const size_t slots = graph_.seated[layer].size(), ids = graph_.layers[layer].end();
            pool_.run(slots + ids / CHUNK + 1, [&](size_t task, unsigned index) {
                Worker& worker = workers_[index];
                if (task < slots) return fill(worker, layer, Id(task), by_product);
                const Id first = Id((task - slots) * CHUNK), end = Id(std::min<size_t>(first + CHUNK, ids));
                ring_.length == 4 ? count_light_cycles(worker, layer, first, end)
                                  : count_triangles(worker, layer, first, end);
            });
        }
        Sum once = 0, opposite = 0, all_heavy = 0;
        for (const Worker& worker : workers_) {
            once += worker.once;
            opposite += worker.opposite;
            all_heavy += worker.all_heavy;
            statistics_.work += worker.work;
        }
        if (ring_.length == 3) return ring_.layered ? once : once >> 1;
        if (ring_.layered) return once + opposite - (all_heavy >> 1);
        // Here both factors were one cell, which paired any two wedges twice and each wedge with itself.
        const auto [through_any, through_heavy] = squared_wedges();
        return once + ((opposite - through_any) >> 1) - ((all_heavy - through_heavy) >> 2);
    }

private:
    // A list that is filled without branches: there is always room for what is written and not kept.
    template <class Value>
    struct Pile {
        Buffer<Value> items;
        size_t size = 0;

        Value* room_for(size_t more) {
            if (size + more + OVERRUN > items.size()) [[unlikely]]
                items.resize(2 * (size + more + OVERRUN));
            return items.data() + size;
        }
        std::span<const Value> all() const { return {items.data(), size}; }
    };

    // The arrays of two are by the root's side. The buffers are all zero between roots.
    struct alignas(64) Worker {
        Sum once = 0, opposite = 0, all_heavy = 0;
        uint64_t work = 0, checked = 0;
        std::array<Buffer<Wedges>, 2> heavy, light;  // by slot: wedges from the root, by the class of their middle
        Buffer<Sum> paths;                           // by slot
        Buffer<Wedges> reach;                        // by id and side: wedges from the root through a light vertex
        std::array<Pile<Entry<Weight>>, 2> steps;
        std::array<Pile<Entry<Wedges>>, 2> wedges;

        void make_room(size_t ids, size_t slots) {
            for (int way : {0, 1}) heavy[way].resize(slots), light[way].resize(slots);
            reach.resize(2 * ids);
            std::ranges::fill(reach, Wedges(0));  // or each page would fault twice, once for the read
            paths.resize(slots);
        }
    };

    static constexpr size_t CHUNK = 512;

    void spend(Worker& worker, size_t steps) const {
        if ((worker.work += steps) - worker.checked < 1 << 18) return;
        worker.checked = worker.work;
        pool_.check();
    }

    bool wants_product() const {
        if (ring_.length != 4 || !graph_.slots || options_.product == Choice::never) return false;
        return (options_.product == Choice::always || HeavyWedges<Width>::pays(graph_)) &&
               HeavyWedges<Width>::is_exact(graph_);
    }

    // Calls visit(list, weight) for steps[from..to), and meanwhile asks for the lists of later steps.
    template <class Value, class Visit>
    void each_list(Worker& worker, Side side, Entries<Value> steps, size_t from, size_t to, Visit visit) const {
        constexpr size_t AHEAD = 8;
        const List<Weight>* lists = graph_.lists[side].data();
        for (size_t i = from; i < to; ++i) {
            if (i + 2 * AHEAD < steps.size()) {
                fetch(&lists[steps[i + 2 * AHEAD].id]);
                lists[steps[i + AHEAD].id].ask();
            }
            spend(worker, 1 + lists[steps[i].id].size());
            visit(lists[steps[i].id], steps[i].weight);
        }
    }

    // row += factor · the entries below `limit`. Slots ascend in a list that was just loaded.
    template <class Value>
    static void add_below(Value* row, Entries<Weight> entries, Id limit, std::type_identity_t<Value> factor) {
        for (auto [slot, weight] : entries) {
            if (slot >= limit) return;
            row[slot] += factor * weight;
        }
    }

    static void append(Pile<Entry<Wedges>>& pile, Entries<Weight> entries, Weight factor) {
        place(entries, Line{}, factor, pile.room_for(entries.size()));
        pile.size += entries.size();
    }

    void fill(Worker& worker, int layer, Id slot, bool by_product) const {
        const Id root = graph_.seated[layer][slot];
        for (int way = 0; way < ways_; ++way) {
            const Side side = ring_.forward(layer) + way, onward = ring_.onward(side);
            auto& steps = worker.steps[way];
            steps.size = 0;
            keep(steps, loader_.adjacency[side][root],
                 [seats = loader_.seats[ring_.target(side)].data()](Id x) { return !seats[x]; });
            if (ring_.length == 3) {
                fill_links(worker, ring_.back(side), slot, onward, steps.all());
                continue;
            }
            const Id owned = graph_.pairs(side, slot).line.owned;
            worker.wedges[way].size = 0;
            each_list(worker, onward, steps.all(), 0, steps.size, [&](const List<Weight>& list, Weight weight) {
                add_below(worker.light[way].data(), list.heavy(), owned, weight);
                append(worker.wedges[way], list.light(), weight);
            });
            worker.once += merge_wedges(worker, way);
            if (by_product) {
                auto row = products_[way].row(slot);
                for (size_t y = 0; y < std::min<size_t>(owned, row.size()); ++y) worker.heavy[way][y] = int32_t(row[y]);
                continue;
            }
            steps.size = 0;
            for (auto [x, weight] : graph_.list(side, root).heavy())
                *steps.room_for(1) = {graph_.seated[ring_.target(side)][x], weight}, ++steps.size;
            each_list(worker, onward, steps.all(), 0, steps.size, [&](const List<Weight>& list, Weight weight) {
                add_below(worker.heavy[way].data(), list.heavy(), owned, weight);
            });
        }
        if (ring_.length == 3) return;
        write_pairs(worker, ring_.forward(layer), slot);
        for (int way = 0; way < ways_; ++way) {
            const Side side = ring_.forward(layer) + way;
            // An end is listed again if its wedges cancelled on the way; only its first entry gets the sum.
            for (size_t i = 0; i < worker.wedges[way].size; ++i) {
                auto& [y, wedges] = worker.wedges[way].items[i];
                wedges = std::exchange(worker.reach[size_t(y) * ways_ + way], Wedges(0));
            }
            fill_links(worker, ring_.back(side), slot, ring_.onward(ring_.onward(side)), worker.wedges[way].all());
        }
    }

    template <class Test>
    static void keep(Pile<Entry<Weight>>& pile, Entries<Weight> entries, Test wanted) {
        Entry<Weight>* out = pile.room_for(entries.size());
        for (auto entry : entries) *out = entry, out += wanted(entry.id);
        pile.size = out - pile.items.data();
    }

    // Sums the wedges by end into `reach`, and keeps each end once. A wedge is multiplied with those that reached
    // its end before it by the other way, which counts each cycle as it closes.
    Sum merge_wedges(Worker& worker, int way) const {
        constexpr size_t AHEAD = 24;
        const size_t ways = ways_, far = way ^ ring_.layered;
        Wedges* const reach = worker.reach.data();
        auto& pile = worker.wedges[way];
        Entry<Wedges>* out = pile.items.data();
        Sum cycles = 0;
        const auto wedges = pile.all();
        for (size_t i = 0; i < wedges.size(); ++i) {
            if (i + AHEAD < wedges.size()) fetch(reach + wedges[i + AHEAD].id * ways);
            const auto wedge = wedges[i];
            Wedges* cells = reach + wedge.id * ways;
            cycles += Sum(cells[far]) * wedge.weight;
            *out = wedge;
            out += cells[way] == Wedges(0);
            cells[way] += wedge.weight;
        }
        pile.size = out - pile.items.data();
        return cycles;
    }

    void write_pairs(Worker& worker, Side side, Id slot) const {
        const auto cells = graph_.pairs(side, slot);
        const int far = ring_.layered;
        Wedges *near_heavy = worker.heavy[0].data(), *near_light = worker.light[0].data(),
               *far_heavy = worker.heavy[far].data(), *far_light = worker.light[far].data();
        Sum opposite = 0, all_heavy = 0;
        for (Id y = 0; y < cells.line.owned; ++y) {
            Wedges near_all = near_heavy[y] + near_light[y], far_all = far_heavy[y] + far_light[y];
            opposite += Sum(near_all) * far_all;
            all_heavy += Sum(near_heavy[y]) * far_heavy[y];
            const size_t pair = cells.line.in_row(y);
            if (cells.light) {
                cells.set(pair + cells.near + cells.light, near_light[y]);
                cells.set(pair + cells.far + cells.light, far_light[y]);
            }
            cells.set(pair + cells.near, near_all);
            cells.set(pair + cells.far, far_all);
        }
        for (Wedges* row : {near_heavy, near_light, far_heavy, far_light})
            std::fill_n(row, cells.line.owned, Wedges(0));
        worker.opposite += opposite;
        worker.all_heavy += all_heavy;
        spend(worker, cells.line.owned);
    }

    // The links of a heavy vertex on `side`. Its paths the other way round have reached `ends`, and go on by `last`.
    template <class Value>
    void fill_links(Worker& worker, Side side, Id slot, Side last, Entries<Value> ends) const {
        const auto cells = graph_.links(side, slot);
        Sum* paths = worker.paths.data();
        each_list(worker, last, ends, 0, ends.size(), [&](const List<Weight>& list, Value weight) {
            add_below(paths, list.heavy(), cells.line.owned, weight);
        });
        for (Id v = 0; v < cells.line.owned; ++v) cells.set(cells.line.in_row(v), std::exchange(paths[v], Sum(0)));
        for (auto [v, weight] : graph_.list(side, graph_.seated[ring_.layer(side)][slot]).heavy()) {
            if (v >= cells.line.owned) break;
            cells.table[cells.line.in_row(v)].weight = weight;
            if (ring_.length == 4) worker.once += cells.get(cells.line.in_row(v)) * weight;
        }
        spend(worker, cells.line.owned);
    }

    // Σ (the weight of a wedge)² over the wedges between two heavy vertices: through any vertex, through a heavy one.
    std::pair<Sum, Sum> squared_wedges() const {
        Sum any = 0, heavy = 0;
        for (int layer = 0; layer < ring_.layers; ++layer)
            pool_.each(graph_.layers[layer].end(), [&](size_t id) {
                Sum squares = 0, pairs = 0;
                for (auto entry : graph_.list(ring_.forward(layer), Id(id)).heavy()) {
                    Sum square = Sum(entry.weight) * entry.weight;
                    pairs += squares * square;
                    squares += square;
                }
                any += pairs;
                if (loader_.seats[layer][id]) heavy += pairs;
            });
        return {any, heavy};
    }

    // A cycle is counted from its vertex of highest rank, so that a list is only scanned from a neighbour whose
    // own is about as long. The order is coarse, so on even data one layer does it all.
    void rank_vertices() {
        pool_.run(ring_.layers, [&](size_t layer, unsigned) {
            ranks_[layer].resize(graph_.layers[layer].end());
            for (Id id = 0; id < graph_.layers[layer].end(); ++id)
                ranks_[layer][id] =
                    uint8_t(std::bit_width(graph_.vertex(int(layer), id).degree) / 3 * MAX_LAYERS + layer);
        });
    }
    uint64_t rank(int layer, Id id) const { return uint64_t(ranks_[layer][id]) << 32 | id; }
    auto below(int layer, uint64_t top) const {
        return [ranks = ranks_[layer].data(), top](Id id) { return (uint64_t(ranks[id]) << 32 | id) < top; };
    }

    void count_light_cycles(Worker& worker, int layer, Id first, Id end) const {
        const Side forward = ring_.forward(layer);
        std::array<std::array<size_t, CHUNK + 1>, 2> starts;
        for (int way = 0; way < ways_; ++way) {
            worker.steps[way].size = starts[way][0] = 0;
            for (Id root = first; root < end; ++root) {
                const size_t i = root - first;
                if (!loader_.seats[layer][root] && (!way || starts[0][i] < starts[0][i + 1]))
                    keep(worker.steps[way], graph_.list(forward + way, root).light(),
                         below(ring_.target(forward + way), rank(layer, root)));
                starts[way][i + 1] = worker.steps[way].size;
            }
        }
        Wedges* reach = worker.reach.data();
        Sum cycles = 0;
        for (size_t i = 0; i < end - first; ++i) {
            if (starts[ways_ - 1][i + 1] - starts[ways_ - 1][i] < size_t(3 - ways_)) continue;
            for (int way = 0; way < ways_; ++way) {
                worker.wedges[way].size = 0;
                each_list(
                    worker, ring_.onward(forward + way), worker.steps[way].all(), starts[way][i], starts[way][i + 1],
                    [&](const List<Weight>& list, Weight weight) { append(worker.wedges[way], list.light(), weight); });
            }
            const auto counts = below(ring_.target(ring_.onward(forward)), rank(layer, Id(first + i)));
            auto close = [&](const Entry<Wedges>& wedge) {
                if (reach[wedge.id] != Wedges(0) && counts(wedge.id)) cycles += Sum(reach[wedge.id]) * wedge.weight;
            };
            for (const auto& wedge : worker.wedges[0].all()) {
                if (!ring_.layered) close(wedge);
                reach[wedge.id] += wedge.weight;
            }
            if (ring_.layered) std::ranges::for_each(worker.wedges[1].all(), close);
            for (const auto& wedge : worker.wedges[0].all()) reach[wedge.id] = 0;
        }
        worker.once += cycles;
    }

    // An undirected triangle is met in both directions.
    void count_triangles(Worker& worker, int layer, Id first, Id end) const {
        const Side side = ring_.forward(layer), back = ring_.back(side);
        Wedges* marks = worker.reach.data();
        auto &steps = worker.steps[0], &marked = worker.steps[1];
        for (Id root = first; root < end; ++root) {
            steps.size = marked.size = 0;
            keep(marked, loader_.adjacency[back][root], below(ring_.target(back), rank(layer, root)));
            if (!marked.size) continue;
            keep(steps, loader_.adjacency[side][root], below(ring_.target(side), rank(layer, root)));
            const auto& onward = loader_.adjacency[ring_.onward(side)];
            for (auto entry : steps.all()) fetch(onward[entry.id].data());
            for (auto [y, weight] : marked.all()) marks[y] = weight;
            for (auto [x, weight] : steps.all()) {
                worker.once += dot<Sum>(onward[x], marks) * weight;
                spend(worker, onward[x].size());
            }
            for (auto entry : marked.all()) marks[entry.id] = 0;
        }
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    const int ways_;  // sides out of each layer
    const Loader<Width>& loader_;
    const Options& options_;
    const Host& host_;
    ThreadPool& pool_;
    Statistics& statistics_;
    std::vector<Worker> workers_;
    std::array<Buffer<uint8_t>, MAX_LAYERS> ranks_;
    std::array<HeavyWedges<Width>, 2> products_;
};

}  // namespace ivm
