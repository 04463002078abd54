// The tuples, kept by class of their ends, and the tables over pairs of heavy vertices.
#pragma once

#include <numeric>
#include <set>

#include "native/dictionary.hpp"
#include "neighbours.hpp"
#include "table.hpp"
#include "threshold.hpp"

namespace ivm {

template <class Width>
class Graph {
public:
    using Weight = Width::Weight;
    using Wedges = Width::Wedges;

    struct Vertex {
        Key key;
        Id next;
        uint32_t degree;  // over all sides
        uint16_t seat;    // 1 + its slot in the tables if it is heavy, else 0
        uint16_t queued;  // how urgently it waits to change class, or 0
        // Σ R_i(v, x) · R_i+1(x, v): the wedges that come back to the same key. Kept where a formula needs it.
        Wedges returns;

        bool heavy() const { return seat; }
        Id slot() const { return seat - 1; }
    };

    // For heavy u and y in opposite layers of a 4-cycle: the wedges u-x-y through any x, and through a light x.
    // A layered ring has two cells of each kind, one for each layer between them. A change reads the light wedges
    // of only one of its ends, so where the layers alternate, the even ones do without.
    struct PairCells : Cells<typename Width::Pair> {
        size_t near, far;  // which of the two is for the side asked for, and for the side behind it
        size_t light;      // how far the light wedges are from those, or 0 if they are not kept
    };

    // For heavy u and v in adjacent layers: the weight of the tuple (u, v), and the count of paths from u to v the
    // long way round the ring whose inner vertices are all light.
    using Link = Width::Link;

    Graph(const Ring& ring, size_t memory_limit) : ring(ring) {
        for (int i = 0; i < ring.relations; ++i) link_tables_.emplace_back(ring.form == Form::undirected, 0);
        if (ring.length == 4)
            for (int i = 0; i < std::min(ring.layers, 2); ++i)
                pair_tables_.emplace_back(!ring.layered, ring.layered + keeps_light(i));
        for (size_t step = 1 << 15; step; step /= 2)
            if (table_memory_for(slot_limit + step) <= memory_limit && can_index(slot_limit + step)) slot_limit += step;
        for (int layer = 0; layer < ring.layers; ++layer) make_room(layer);
    }
    Graph(const Graph&) = delete;
    ~Graph() {
        for (auto& side : lists)
            for (auto& list : side) list.destroy();
    }

    Vertex& vertex(int layer, Id id) const { return layers[layer][id]; }
    List<Weight>& list(Side side, Id id) const { return lists[side][id]; }

    Cells<Link> links(Side side, Id slot) const {
        return link_tables_[ring.relation(side)].cells(slot, ring.is_backward(side));
    }
    Width::Sum light_paths(Side side, Id slot, Id other) const {
        const Cells<Link> cells = links(side, slot);
        return cells.get(cells.line[other]);
    }
    PairCells pairs(Side side, Id slot) const {
        int layer = ring.layer(side);
        size_t near = ring.target(side) / 2;
        return {pair_tables_[layer % 2].cells(slot, layer / 2), near, near ^ ring.layered,
                size_t(keeps_light(layer)) << ring.layered};
    }
    bool keeps_light(int layer) const { return layer % 2 || ring.layers == 1; }

    // `guess` may be any number.
    Id intern(int layer, Key key, Id guess) {
        if (guess < layers[layer].end() && vertex(layer, guess).key == key && vertex(layer, guess).degree) return guess;
        Id id = layers[layer].find(key);
        return id ? id : add_vertex(layer, key);
    }
    [[gnu::noinline]] Id add_vertex(int layer, Key key) {
        Id id = layers[layer].add(key);
        make_room(layer);
        return id;
    }
    // Sizes the arrays that run parallel to a layer's vertices.
    void make_room(int layer) {
        size_t ids = layers[layer].end();
        for (Side side : {ring.forward(layer), ring.back(ring.forward(layer))}) lists[side].resize(ids);
        if (marks.size() < ids) marks.resize(ids);
    }
    // For a hidden vertex without tuples. Its cells in the tables are zero again.
    void recycle(int layer, Id id) {
        if (vertex(layer, id).heavy()) unseat(layer, id);
        layers[layer].recycle(id);
    }

    size_t heavy_count(int layer) const { return seated[layer].size() - vacant_[layer].size(); }

    // Makes a vertex without tuples heavy.
    void seat(int layer, Id id) {
        Id slot = Id(seated[layer].size());
        if (vacant_[layer].empty()) resize_layer(layer, slot + 1);
        else slot = vacant_[layer].extract(vacant_[layer].begin()).value();
        seated[layer][slot] = id;
        vertex(layer, id).seat = uint16_t(slot + 1);
    }

    void resize_layer(int layer, size_t count) {
        seated[layer].resize(count);
        for (Side side : {ring.forward(layer), ring.back(ring.forward(layer))}) sets[side].resize(count);
        size_t most = 0;
        for (const auto& ids : seated) most = std::max(most, ids.size());
        if (most == slots) return;
        if (before_resize) before_resize();
        if (!std::exchange(slots, most)) choose_layout();
        for (auto& table : link_tables_) table.resize(slots);
        for (auto& table : pair_tables_) table.resize(slots);
        slot_marks.resize(slots);
    }

    Weight weight(Side side, Id u, Id v) const {
        const Vertex &from = vertex(ring.layer(side), u), &to = vertex(ring.target(side), v);
        if (from.heavy() && to.heavy()) return Weight(links(side, from.slot())[to.slot()].weight);
        if (from.heavy()) return list(ring.mate(side), v).weight(true, from.slot());
        if (to.heavy()) return list(side, u).weight(true, to.slot());
        return from.degree < to.degree ? list(side, u).weight(false, v) : list(ring.mate(side), v).weight(false, u);
    }

    // Takes a tuple out of the lists and returns its weight. The tables of paths still include it.
    Weight take(Side side, Id u, Id v) {
        Vertex *from = &vertex(ring.layer(side), u), *to = &vertex(ring.target(side), v);
        if (from->degree > to->degree) std::swap(from, to), std::swap(u, v), side = ring.mate(side);
        if (from->heavy() && to->heavy()) {
            Link& link = links(side, from->slot())[to->slot()];
            if (!link.weight) return 0;
            link.weight = 0;
            list(side, u).ask_rest();
            list(ring.mate(side), v).ask_rest();
        }
        Weight weight = take_end(side, u, *from, v, *to);
        if (weight) {
            take_end(ring.mate(side), v, *to, u, *from);
            count_ends(side, *from, *to, -1);
        }
        return weight;
    }

    void put(Side side, Id u, Id v, Weight weight) {
        if (!weight) return;
        Vertex &from = vertex(ring.layer(side), u), &to = vertex(ring.target(side), v);
        put_end(side, u, from, v, to, weight);
        put_end(ring.mate(side), v, to, u, from, weight);
        if (from.heavy() && to.heavy()) links(side, from.slot())[to.slot()].weight = weight;
        count_ends(side, from, to, 1);
    }

    // Calls visit(id, weight) for every neighbour.
    template <class Visit>
    void each_neighbour(Side side, Id id, Visit visit) const {
        for (auto [slot, weight] : list(side, id).heavy()) visit(seated[ring.target(side)][slot], weight);
        for (auto [other, weight] : list(side, id).light()) visit(other, weight);
        if (const Vertex& owner = vertex(ring.layer(side), id); owner.heavy())
            sets[side][owner.slot()].each([&](Entry<Weight> entry) { visit(entry.id, entry.weight); });
    }

    // NO_VERTEX if there is none.
    Id any_neighbour(Side side, Id id) {
        const List<Weight>& all = list(side, id);
        if (!all.light().empty()) return all.light().front().id;
        if (!all.heavy().empty()) return seated[ring.target(side)][all.heavy().front().id];
        const Vertex& owner = vertex(ring.layer(side), id);
        if (!owner.heavy() || !sets[side][owner.slot()].size()) return NO_VERTEX;
        return sets[side][owner.slot()].any().id;
    }

    size_t table_memory_for(size_t count) const {
        size_t bytes = 0;
        for (const auto& table : link_tables_) bytes += table.memory_for(count);
        for (const auto& table : pair_tables_) bytes += table.memory_for(count);
        return bytes;
    }

    size_t memory() const {
        size_t bytes = arena.memory() + list_memory + table_memory_for(slots) + marks.memory() + slot_marks.memory();
        for (int layer = 0; layer < ring.layers; ++layer) bytes += layers[layer].memory() + seated[layer].memory();
        for (Side side = 0; side < ring.sides; ++side) {
            bytes += lists[side].memory();
            for (const auto& set : sets[side]) bytes += sizeof(set) + set.memory();
        }
        return bytes;
    }

    const Ring ring;
    Arena arena;  // holds what was loaded, until it outgrows its place
    std::array<Dictionary<Vertex>, MAX_LAYERS> layers;
    std::array<Buffer<List<Weight>>, MAX_SIDES> lists;              // by id; a heavy vertex lists only heavy ones
    std::array<std::vector<NeighbourSet<Weight>>, MAX_SIDES> sets;  // by slot: its light neighbours
    std::array<Buffer<Id>, MAX_LAYERS> seated;                      // by slot
    Buffer<Weight> marks, slot_marks;                               // all zero between changes
    Histogram degrees;
    Squares squares{};
    std::function<void()> before_resize;  // of the tables
    size_t tuples = 0, most_tuples = 0, slots = 0, slot_limit = 0, list_memory = 0;
    bool joined_tables = false;

private:
    bool can_index(size_t count) const {
        auto can = [count](const auto& table) { return table.can_index(count); };
        return std::ranges::all_of(link_tables_, can) && std::ranges::all_of(pair_tables_, can);
    }

    // With weights of about 20 and more, a few dozen wedges outgrow a short cell.
    void choose_layout() {
        constexpr double LARGE_SQUARE = 400;
        const bool joined = std::reduce(squares.begin(), squares.end()) >= LARGE_SQUARE * double(tuples);
        for (auto& table : link_tables_) table.set_joined(joined);
        for (auto& table : pair_tables_) table.set_joined(joined);
        joined_tables = joined && Link::SPLIT;
    }

    Weight take_end(Side side, Id u, const Vertex& from, Id v, const Vertex& to) {
        if (from.heavy() && !to.heavy()) return sets[side][from.slot()].take(v);
        return list(side, u).take(to.heavy(), to.heavy() ? to.slot() : v, list_memory);
    }

    void put_end(Side side, Id u, const Vertex& from, Id v, const Vertex& to, Weight weight) {
        if (from.heavy() && !to.heavy()) sets[side][from.slot()].put({v, weight});
        else list(side, u).put(to.heavy(), {to.heavy() ? to.slot() : v, weight}, list_memory);
    }

    void count_ends(Side side, Vertex& from, Vertex& to, int step) {
        degrees.move(ring.layer(side), from.degree, from.degree + step);
        degrees.move(ring.target(side), to.degree, to.degree + step);
        from.degree += step;
        to.degree += step;
        tuples += step;
        most_tuples = std::max(most_tuples, tuples);
    }

    void unseat(int layer, Id id) {
        Id slot = vertex(layer, id).slot();
        seated[layer][slot] = NO_VERTEX;
        vacant_[layer].insert(slot);
        size_t count = seated[layer].size();
        while (count && !seated[layer][count - 1]) vacant_[layer].erase(Id(--count));
        resize_layer(layer, count);
    }

    std::vector<Table<Link>> link_tables_;
    std::vector<Table<typename Width::Pair>> pair_tables_;
    std::array<std::set<Id>, MAX_LAYERS> vacant_;
};

}  // namespace ivm
