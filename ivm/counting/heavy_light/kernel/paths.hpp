// One change of one tuple (u, v): counts the paths that close it into a cycle, and updates the tables.
//
// The cells that a change must read are the very cells that it must write, so each is visited once.
// Throughout, x is a neighbour of u and y a neighbour of v, each on the side away from the tuple.
#pragma once

#include "relay.hpp"

namespace ivm {

template <class Width>
class Paths {
public:
    using Weight = Width::Weight;
    using Wedges = Width::Wedges;
    using Sum = Width::Sum;

    Paths(Graph<Width>& graph, Statistics& statistics) : graph_(graph), ring_(graph.ring), statistics_(statistics) {}

    // While this is set it gets the updates of the table of pairs, and `close` leaves out what they sum.
    Relay<Width>* relay = nullptr;

    // The tuple is out of the lists. The tables include it with weight `before`, and get `change` added.
    Sum close(Side side, Id u, Id v, Weight before, Weight change) {
        End a = end(side, u), b = end(ring_.mate(side), v);
        if (a.seat && (!b.seat || graph_.keeps_light(ring_.layer(side)))) std::swap(a, b);
        ++(a.seat ? statistics_.heavy_heavy : b.seat ? statistics_.heavy_light : statistics_.light_light);
        statistics_.work += 1 + a.list->size() + (b.seat && !a.seat ? 0 : b.list->size());
        if (ring_.length == 3) return a.seat ? triangles_hh(a, b) : b.seat ? triangles_lh(a, b, change) : meet(a, b);
        return a.seat   ? cycles_hh(a, b, before, change)
               : b.seat ? cycles_lh(a, b, before, change)
                        : cycles_ll(a, b, change);
    }

private:
    struct End {
        Side toward, away;
        uint32_t seat;
        const List<Weight>* list;  // its neighbours on the side `away`

        Id slot() const { return seat - 1; }
    };

    // Sets marks[id] = weight for as long as it lives.
    class Marked {
    public:
        Marked(Entries<Weight> entries, const Buffer<Weight>& marks) : entries_(entries), marks_(marks.data()) {
            for (auto [id, weight] : entries_) marks_[id] = weight;
        }
        ~Marked() {
            for (auto entry : entries_) marks_[entry.id] = 0;
        }
        Sum dot(Entries<Weight> other) const { return entries_.empty() ? Sum(0) : ivm::dot<Sum>(other, marks_); }

    private:
        Entries<Weight> entries_;
        Weight* marks_;
    };

    End end(Side toward, Id id) const {
        Side away = ring_.back(toward);
        return {toward, away, graph_.vertex(ring_.layer(toward), id).seat, &graph_.list(away, id)};
    }

    using Pairs = PairUpdate<Width>;

    static auto pair_sweep(const Pairs& update) {
        return Sweep(Width{}, [&update](Id place) { return update.address(place); }, std::cref(update));
    }
    void start(auto& sweep, const Pairs& update, Entries<Weight> ends) {
        if constexpr (Width::RELAYS)
            if (relay) return relay->send(update, ends);
        sweep.add(ends, update.cells.line, 1);
        sweep.ask();
    }

    // Adds a light path to each end, and sums the tuples that close them.
    static auto link_sweep(const Cells<typename Width::Link>& cells, Weight change) {
        auto term = [cells, change](Id place, Wedges weight) {
            cells.add(place, Sum(weight) * change);
            return Sum(cells.table[place].weight) * weight;
        };
        return Sweep(
            Width{}, [table = cells.table](Id place) { return table + place; },
            [table = cells.table, term](Entries<Wedges> ends) { return sum_cells<Sum>(table, ends, term); });
    }

    // Sums the tuples from a heavy vertex to each light end.
    auto set_sweep(const End& from) const {
        const NeighbourSet<Weight>* set = &graph_.sets[from.away][from.slot()];
        auto visit = [set](Entries<Wedges> ends) {
            for (size_t i = SWEEP_AHEAD; i < ends.size(); ++i) fetch(set->address(ends[i].id));
            return set->template dot<Sum>(ends);
        };
        return Sweep(Width{}, [set](Id id) { return set->address(id); }, visit);
    }

    // Σ_y W[u,y]·R(y,v) over heavy y  +  Σ_x R(u,x)·Wl[x,v] over heavy x  +  P[u,v].  O(k)
    [[gnu::noinline]] Sum cycles_hh(const End& u, const End& v, Weight before, Weight change) {
        const Pairs from_u{graph_.pairs(u.toward, u.slot()), Pairs::READ_ALL, change};
        const Pairs from_v{graph_.pairs(v.toward, v.slot()), Pairs::READ_LIGHT, change};
        auto first = pair_sweep(from_u), second = pair_sweep(from_v);
        start(first, from_u, v.list->heavy());
        start(second, from_v, u.list->heavy());
        Sum closing = first.finish() - echo(v.list->heavy(), before);
        return closing + second.finish() + graph_.light_paths(u.toward, u.slot(), v.slot());
    }

    // u is light and v heavy. Σ_x R(u,x)·W[x,v] over heavy x; beyond a light x, each y is tested against v.  O(τ²)
    [[gnu::noinline]] Sum cycles_lh(const End& u, const End& v, Weight before, Weight change) {
        const List<Weight>* beyond = fetch_lists(u);
        const Pairs from_v{graph_.pairs(v.toward, v.slot()), Pairs::LIGHT_MIDDLE, change};
        auto pairs = pair_sweep(from_v);
        start(pairs, from_v, u.list->heavy());
        Sum closing = 0;
        if (!u.list->light().empty()) {
            const auto cells = graph_.links(v.away, v.slot());
            auto links = link_sweep(cells, change);
            auto probes = set_sweep(v);
            uint64_t work = 0;
            for (auto [x, weight] : u.list->light()) {
                work += beyond[x].size();
                links.add(beyond[x].heavy(), cells.line, weight);
                probes.add(beyond[x].light(), Line{}, weight);
            }
            statistics_.work += work;
            links.ask();
            probes.ask();
            closing = links.finish();
            closing += probes.finish();
        }
        return closing + pairs.finish() - echo(u.list->heavy(), before);
    }

    // Heavy x and y meet in the link table. A light one is scanned against the other end's marks.  O(τ²)
    [[gnu::noinline]] Sum cycles_ll(End u, End v, Weight change) {
        if (!u.list->size() || !v.list->size()) return 0;
        if (scan_cost(v) < scan_cost(u)) std::swap(u, v);
        if (plainly_apart(u, v)) return 0;
        const List<Weight>* beyond_u = fetch_lists(u);
        const List<Weight>* beyond_v = u.list->heavy().empty() ? nullptr : fetch_lists(v);
        Sum closing = 0;
        uint64_t work = u.list->heavy().size() * v.list->heavy().size();
        auto links = link_sweep(graph_.links(ring_.onward(u.away), 0), change);
        if (work) {
            for (auto [x, weight] : u.list->heavy())
                links.add(v.list->heavy(), graph_.links(ring_.onward(u.away), x).line, weight);
            links.ask();
        }
        if (!u.list->light().empty()) {
            Marked heavy(v.list->heavy(), graph_.slot_marks), light(v.list->light(), graph_.marks);
            for (auto [x, weight] : u.list->light()) {
                work += beyond_u[x].size();
                closing += (heavy.dot(beyond_u[x].heavy()) + light.dot(beyond_u[x].light())) * weight;
            }
        }
        if (beyond_v && !v.list->light().empty()) {
            Marked heavy(u.list->heavy(), graph_.slot_marks);
            for (auto [y, weight] : v.list->light()) {
                work += beyond_v[y].heavy().size();
                closing += heavy.dot(beyond_v[y].heavy()) * weight;
            }
        }
        statistics_.work += work;
        return closing + links.finish();
    }

    // On sparse data most changes close nothing. Comparing short lists outright shows that sooner than marks do.
    bool plainly_apart(const End& u, const End& v) {
        const Entries<Weight> ends = v.list->light();
        if (!u.list->heavy().empty() || !v.list->heavy().empty() || ends.size() > 2 * Few().size()) return false;
        const List<Weight>* beyond = fetch_lists(u);
        uint64_t work = 0;
        for (size_t from = 0; from < ends.size(); from += Few().size()) {
            Few few;
            for (size_t i = 0; i < few.size(); ++i) few[i] = ends[std::min(from + i, ends.size() - 1)].id;
            work = 0;
            for (auto entry : u.list->light()) {
                work += beyond[entry.id].size();
                if (lists_any(beyond[entry.id].light(), few)) return false;
            }
        }
        statistics_.work += work;
        return true;
    }

    // P[u,v] + the heavy neighbours in common.  O(k)
    Sum triangles_hh(const End& u, const End& v) {
        return graph_.light_paths(u.toward, u.slot(), v.slot()) + meet(u, v);
    }

    // u is light and v heavy: each x is tested against v.  O(τ)
    Sum triangles_lh(const End& u, const End& v, Weight change) {
        const auto cells = graph_.links(v.away, v.slot());
        auto links = link_sweep(cells, change);
        auto probes = set_sweep(v);
        links.add(u.list->heavy(), cells.line, 1);
        probes.add(u.list->light(), Line{}, 1);
        links.ask();
        probes.ask();
        return links.finish() + probes.finish();
    }

    // The neighbours that both ends list.
    Sum meet(End u, End v) {
        if (u.list->size() > v.list->size()) std::swap(u, v);
        Marked heavy(u.list->heavy(), graph_.slot_marks), light(u.list->light(), graph_.marks);
        return heavy.dot(v.list->heavy()) + light.dot(v.list->light());
    }

    // Where the near and the far way share one cell, it also held the wedges through the tuple itself.
    Sum echo(Entries<Weight> ends, Weight before) const {
        if (ring_.layered || !before) return 0;
        Sum squares = 0;
        for (auto entry : ends) squares += Sum(entry.weight) * entry.weight;
        return squares * before;
    }

    // The lists one step beyond an end. Asks for those of its light neighbours, so that the misses overlap.
    const List<Weight>* fetch_lists(const End& from) const {
        const List<Weight>* lists = graph_.lists[ring_.onward(from.away)].data();
        for (auto entry : from.list->light()) lists[entry.id].ask();
        return lists;
    }

    // Light degrees are alike unless memory_limit keeps hubs out of the tables; only then is the sum worth taking.
    size_t scan_cost(const End& from) const {
        if (graph_.slots < graph_.slot_limit / 2) return from.list->light().size();
        size_t cost = 0;
        for (auto entry : from.list->light()) cost += 8 + graph_.list(ring_.onward(from.away), entry.id).size();
        return cost;
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    Statistics& statistics_;
};

}  // namespace ivm
