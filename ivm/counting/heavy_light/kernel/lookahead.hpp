// Asks for the memory that a change will read, before it needs it.
//
// From a key to the lists two hops away is a chain of loads, each of which usually misses the cache. Each stage here
// reads what the stage before asked for. A batch runs the stages for later changes, so nothing waits; a single change
// runs them in a row, so that at least its two ends wait together. Ids may be stale by the next stage: they are hints.
#pragma once

#include "graph.hpp"

namespace ivm {

template <class Width>
class Lookahead {
public:
    explicit Lookahead(const Graph<Width>& graph) : graph_(graph), ring_(graph.ring) {}

    void single(int64_t relation, Key left, Key right) const {
        Hint hint = buckets(relation, left, right);
        vertices(hint);
        follow_chains(hint);
        lists(hint);
    }

    // Before the change at `now`.
    void batch(const Batch& batch, size_t now) {
        auto hint = [&](size_t ahead) -> Hint& { return hints_[(now + ahead) % hints_.size()]; };
        if (size_t i = now + 6; i < batch.size) hint(6) = buckets(batch.relation[i], batch.left[i], batch.right[i]);
        vertices(hint(5));
        follow_chains(hint(4));
        lists(hint(3));
        beyond(hint(2), [](const auto& list) { fetch(&list); });
        beyond(hint(1), [](const auto& list) { list.ask(); });
    }

private:
    struct End {
        Side side;
        Id id;
        Key key;
    };
    using Hint = std::array<End, 2>;

    const auto& layer(const End& end) const { return graph_.layers[ring_.layer(end.side)]; }

    Hint buckets(uint64_t relation, Key left, Key right) const {
        const Side side = ring_.forward(relation < uint64_t(ring_.relations) ? int(relation) : 0);
        const Hint hint{End{side, NO_VERTEX, left}, End{ring_.mate(side), NO_VERTEX, right}};
        for (const End& end : hint) fetch(&layer(end).bucket(end.key));
        return hint;
    }

    void vertices(Hint& hint) const {
        for (End& end : hint) move_to(end, layer(end).bucket(end.key));
    }
    void follow_chains(Hint& hint) const {
        for (End& end : hint) move_to(end, layer(end).closer(end.id, end.key));
    }
    void move_to(End& end, Id id) const {
        end.id = id;
        fetch(&layer(end)[id].key);
        fetch(&layer(end)[id].returns);
        fetch(&graph_.list(end.side, id));
        fetch(&graph_.list(ring_.back(end.side), id));
    }

    void lists(const Hint& hint) const {
        for (const End& end : hint)
            for (Side side : {end.side, ring_.back(end.side)}) graph_.list(side, end.id).ask();
        if (graph_.slots)
            for (const End& end : hint) graph_.list(ring_.back(end.side), end.id).ask_rest();
        const auto &u = layer(hint[0])[hint[0].id], &v = layer(hint[1])[hint[1].id];
        if (u.heavy() && v.heavy()) fetch(&graph_.links(hint[0].side, u.slot())[v.slot()]);
        else if (u.heavy() | v.heavy())
            fetch(graph_.sets[hint[v.heavy()].side][u.seat + v.seat - 1].address(hint[u.heavy()].id));
    }

    // Visits the lists that a 4-cycle's count will scan, one step beyond the light ends.
    template <class Visit>
    void beyond(const Hint& hint, Visit visit) const {
        constexpr size_t MOST = 16;
        if (ring_.length == 3) return;
        auto away = [&](bool end) -> auto& { return graph_.list(ring_.back(hint[end].side), hint[end].id); };
        auto each = [&](bool end) {
            const auto light = away(end).light();
            const auto* lists = graph_.lists[ring_.onward(ring_.back(hint[end].side))].data();
            for (auto entry : light.first(std::min(light.size(), MOST))) visit(lists[entry.id]);
        };
        const bool u_heavy = layer(hint[0])[hint[0].id].heavy(), v_heavy = layer(hint[1])[hint[1].id].heavy();
        if (u_heavy | v_heavy) return each(u_heavy);
        const bool scanned = away(1).light().size() < away(0).light().size();
        each(scanned);
        if (!away(scanned).heavy().empty()) each(!scanned);
    }

    const Graph<Width>& graph_;
    const Ring& ring_;
    std::array<Hint, 8> hints_{};
};

}  // namespace ivm
