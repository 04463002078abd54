// Asks for the memory that a change will read, before it needs it.
//
// From a key to the lists two hops away is a chain of loads, each of which usually misses the cache. Each stage here
// reads what the stage before asked for. A batch runs the stages for later changes, so nothing waits; a single change
// runs them in a row, so that at least its two ends wait together. Ids may be stale by the next stage: they are hints.
#pragma once

#include "graph.hpp"

namespace ivm {

// The ids that a change's two keys probably have.
using Guess = std::array<Id, 2>;

template <class Width>
class Lookahead {
public:
    explicit Lookahead(const Graph<Width>& graph) : graph_(graph), ring_(graph.ring) {
        for (int relation = 0; relation < ring_.relations; ++relation)
            for (int end : {0, 1}) {
                const Side side = end ? ring_.mate(ring_.forward(relation)) : ring_.forward(relation);
                const Side away = ring_.back(side);
                ends_[relation][end] = {side, &graph.layers[ring_.layer(side)], &graph.lists[side], &graph.lists[away],
                                        &graph.lists[ring_.onward(away)]};
            }
        for (Hint& hint : hints_) hint.ends = ends_[0];
    }

    Guess single(int64_t relation, Key left, Key right) const {
        Hint hint;
        buckets(hint, relation, left, right);
        vertices(hint);
        follow_chains(hint);
        lists(hint);
        return hint.ids;
    }

    // Before the change at `now`.
    Guess batch(const Batch& batch, size_t now) {
        auto hint = [&](size_t ahead) -> Hint& { return hints_[(now + ahead) % hints_.size()]; };
        if (size_t i = now + 7; i < batch.size) buckets(hint(7), batch.relation[i], batch.left[i], batch.right[i]);
        if (size_t i = now + 32; i < batch.size)
            for (const int64_t* column : {batch.relation, batch.left, batch.right, batch.weight}) fetch(column + i);
        vertices(hint(6));
        follow_chains(hint(5));
        lists(hint(4));
        if (ring_.length == 4) {
            heads_beyond(hint(3));
            lists_beyond(hint(1));
        }
        return hint(0).ids;
    }

private:
    using Lists = Buffer<List<typename Width::Weight>>;

    // One end of a relation's tuples: its lists toward the other end, away from it, and one step further.
    struct End {
        Side side;
        const Dictionary<typename Graph<Width>::Vertex>* layer;
        const Lists *toward, *away, *beyond;
    };

    static constexpr size_t MOST_BEYOND = 16;

    struct Hint {
        const End* ends;
        Key keys[2];
        Guess ids;
        size_t scanned;  // how many lists the count will scan beyond the light ends, and which
        struct {
            Id id, end;
        } beyond[2 * MOST_BEYOND];

        const auto& vertex(int end) const { return (*ends[end].layer)[ids[end]]; }
        const auto& toward(int end) const { return (*ends[end].toward)[ids[end]]; }
        const auto& away(int end) const { return (*ends[end].away)[ids[end]]; }
    };

    void buckets(Hint& hint, uint64_t relation, Key left, Key right) const {
        hint.ends = ends_[relation < uint64_t(ring_.relations) ? relation : 0];
        hint.ids = {};
        hint.scanned = 0;
        fetch(&hint.ends[0].layer->bucket(hint.keys[0] = left));
        fetch(&hint.ends[1].layer->bucket(hint.keys[1] = right));
    }

    static void vertices(Hint& hint) {
        for (int end : {0, 1}) move_to(hint, end, hint.ends[end].layer->bucket(hint.keys[end]));
    }
    static void follow_chains(Hint& hint) {
        for (int end : {0, 1}) move_to(hint, end, hint.ends[end].layer->closer(hint.ids[end], hint.keys[end]));
    }
    static void move_to(Hint& hint, int end, Id id) {
        hint.ids[end] = id;
        fetch(&hint.vertex(end).key);
        fetch(&hint.vertex(end).returns);
        fetch(&hint.toward(end));
        fetch(&hint.away(end));
    }

    void lists(const Hint& hint) const {
        for (int end : {0, 1}) {
            hint.toward(end).ask();
            hint.away(end).ask();
        }
        if (!graph_.slots) return;
        const auto &u = hint.vertex(0), &v = hint.vertex(1);
        for (int end : {0, 1}) {
            hint.away(end).ask_rest();
            if (!hint.vertex(end).heavy()) hint.toward(end).ask_rest();
        }
        if (u.heavy() && v.heavy()) fetch(&graph_.links(hint.ends[0].side, u.slot())[v.slot()]);
        else if (u.heavy() | v.heavy())
            fetch(graph_.sets[hint.ends[v.heavy()].side][u.seat + v.seat - 1].address(hint.ids[u.heavy()]));
    }

    // Finds the lists that a 4-cycle's count will scan, one step beyond the light ends.
    static void heads_beyond(Hint& hint) {
        size_t count = 0;
        auto each = [&](bool end) {
            const auto light = hint.away(end).light();
            const auto* lists = hint.ends[end].beyond->data();
            for (auto entry : light.first(std::min(light.size(), MOST_BEYOND))) {
                fetch(&lists[entry.id]);
                hint.beyond[count++] = {entry.id, end};
            }
        };
        if (const bool u_heavy = hint.vertex(0).heavy(); u_heavy | hint.vertex(1).heavy()) {
            each(u_heavy);
        } else {
            const bool first = hint.away(1).light().size() < hint.away(0).light().size();
            each(first);
            if (!hint.away(first).heavy().empty()) each(!first);
        }
        hint.scanned = count;
    }

    static void lists_beyond(const Hint& hint) {
        const std::array lists{hint.ends[0].beyond->data(), hint.ends[1].beyond->data()};
        for (auto [id, end] : std::span(hint.beyond, hint.scanned)) {
            const auto& list = lists[end][id];
            list.ask();
            fetch(list.data() + list.size() / 2);
        }
    }

    const Graph<Width>& graph_;
    const Ring& ring_;
    End ends_[MAX_LAYERS][2];  // by relation
    std::array<Hint, 8> hints_{};
};

}  // namespace ivm
