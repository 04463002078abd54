// From cycles to the count that the shape asks for: walks that revisit a key are added or taken away.
#pragma once

#include "classes.hpp"
#include "load.hpp"

namespace ivm {

template <class Width>
class Total {
public:
    using Weight = Width::Weight;
    using Wedges = Width::Wedges;
    using Sum = Width::Sum;

    Total(Graph<Width>& graph, const Classes<Width>& classes, const ExtraWeights& extra, const Options& options)
        : graph_(graph),
          ring_(graph.ring),
          classes_(classes),
          extra_(extra),
          distinct_(options.distinct),
          any_distinct_(distinct_[0] || distinct_[1]),
          loops_(ring_.length == 3 && !options.simple),
          symmetry_(ring_.layered                   ? 1
                    : ring_.form == Form::bipartite ? 4
                                                    : 2 * ring_.length) {}

    const Sum& value() const { return value_; }
    int symmetry() const { return symmetry_; }

    // The tuple (u, v) went from `before` to `after`, and `closing` paths close it.
    void change(Side side, Id u, Id v, Weight before, Weight after, Sum closing) {
        Sum step = Sum(after) - Sum(before);
        if (ring_.layered && any_distinct_) {
            closing -= revisiting(side, u, v);
            add_returns(side, u, v, step);
        }
        value_ += step * closing * symmetry_;
        if (!ring_.layered) add_retraced(u, v, before, after);
    }

    // What the count gained, and no call of `change` reports.
    void add(Sum cycles) { value_ += cycles; }

    // trace((A + D)³) = trace(A³) + 3 Σ D[u] · A²[u,u] + Σ D[u]³, for the diagonal D of an undirected triangle.
    void change_loop(Key key, Sum before, Sum after) {
        Sum returns = graph_.vertex(0, graph_.layers[0].find(key)).returns;
        value_ += (after - before) * returns * 3 + after * after * after - before * before * before;
    }

    // Of the paths that close (u, v) in a layered ring, those that `distinct` leaves out. Either id may be
    // compared with the vertex opposite: by inclusion and exclusion, first + second - both.
    Sum revisiting(Side side, Id u, Id v) const {
        if (!any_distinct_) return 0;
        int layer = ring_.layer(side), next = ring_.target(side);
        Side second = ring_.onward(side), third = ring_.onward(second), fourth = ring_.onward(third);
        Id y = opposite(layer, u), x = opposite(next, v);
        Sum into_y = distinct_[layer % 2] ? classes_.weight(second, v, y) : 0;
        Sum out_of_x = distinct_[next % 2] ? classes_.weight(fourth, x, u) : 0;
        Sum paths = into_y * graph_.vertex(layer ^ 2, y).returns + out_of_x * graph_.vertex(next, v).returns;
        if (into_y != Sum(0) && out_of_x != Sum(0)) paths -= into_y * classes_.weight(third, y, x) * out_of_x;
        return paths;
    }

    // For a graph that was just loaded and has this many cycles.
    void start(Sum cycles, const Loader<Width>& loader, const ThreadPool& pool) {
        value_ = cycles * symmetry_;
        if (ring_.layered) return any_distinct_ ? subtract_revisiting(loader, pool) : void();
        for (const auto& [keys, weight] : extra_)
            if (loops_) change_loop(keys.first, 0, Sum(weight));
        for (Id u = 1; u < graph_.layers[0].end(); ++u) {
            pool.check(u);
            for (auto [v, weight] : loader.adjacency[0][u])
                if (ring_.form == Form::bipartite || u < v) add_retraced(u, v, 0, weight);
        }
    }

private:
    Id opposite(int layer, Id id) const { return graph_.layers[layer ^ 2].find(graph_.vertex(layer, id).key); }

    void add_returns(Side side, Id u, Id v, Sum step) {
        int layer = ring_.layer(side), next = ring_.target(side);
        if (distinct_[layer % 2])
            graph_.vertex(layer, u).returns +=
                Wedges(step * classes_.weight(ring_.onward(side), v, opposite(layer, u)));
        if (!distinct_[next % 2]) return;
        if (Id x = opposite(next, v))
            graph_.vertex(next ^ 2, x).returns += Wedges(step * classes_.weight(ring_.mate(ring_.back(side)), x, u));
    }

    // In a symmetric form: the closed walks that use the tuple (u, v) more than once.
    void add_retraced(Id u, Id v, Sum before, Sum after) {
        auto &from = graph_.vertex(0, u), &to = graph_.vertex(ring_.layers - 1, v);
        Sum squares = after * after - before * before;
        Sum others_u = Sum(from.returns) - before * before, others_v = Sum(to.returns) - before * before;
        from.returns += Wedges(squares);
        to.returns += Wedges(squares);
        if (ring_.length == 3) {
            if (loops_ && !extra_.empty()) value_ += (loop(from.key) + loop(to.key)) * squares * 3;
            return;
        }
        bool undirected = ring_.form == Form::undirected;
        Sum walks = 0;
        if (!distinct_[0]) walks += (undirected ? others_u + others_v : others_u) * 2;
        if (!distinct_[1]) walks += (undirected ? others_u + others_v : others_v) * 2;
        if (!any_distinct_) walks += (after * after + before * before) * (undirected ? 2 : 1);
        value_ += walks * squares;
    }

    Sum loop(Key key) const {
        auto found = extra_.find({key, key});
        return found == extra_.end() ? Sum(0) : Sum(found->second);
    }

    void subtract_revisiting(const Loader<Width>& loader, const ThreadPool& pool) {
        std::array<Buffer<Id>, MAX_LAYERS> opposites;
        for (int layer = 0; layer < ring_.layers; ++layer) {
            opposites[layer].resize(graph_.layers[layer].end());
            for (Id id = 1; id < graph_.layers[layer].end(); ++id)
                if (graph_.vertex(layer, id).degree) opposites[layer][id] = opposite(layer, id);
        }
        for (int layer = 0; layer < ring_.layers; ++layer) {
            if (!distinct_[layer % 2]) continue;
            Side side = ring_.forward(layer), second = ring_.onward(side), third = ring_.onward(second);
            for (Id u = 1; u < graph_.layers[layer].end(); ++u) {
                pool.check(u);
                Id y = opposites[layer][u];
                if (!y) continue;
                Entries<Weight> into_y = loader.adjacency[ring_.mate(second)][y];
                for (auto [v, weight] : into_y) graph_.marks[v] = weight;
                for (auto [v, weight] : loader.adjacency[side][u]) {
                    if (!graph_.marks[v]) continue;
                    Wedges wedge = Wedges(weight) * graph_.marks[v];
                    graph_.vertex(layer, u).returns += wedge;
                    if (Id x = opposites[ring_.target(side)][v]; layer == 0 && distinct_[1] && x)
                        value_ += Sum(wedge) * graph_.weight(third, y, x) * graph_.weight(ring_.onward(third), x, u);
                }
                for (auto entry : into_y) graph_.marks[entry.id] = 0;
                if (layer >= 2) value_ -= Sum(graph_.vertex(layer, u).returns) * graph_.vertex(layer ^ 2, y).returns;
            }
        }
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    const Classes<Width>& classes_;
    const ExtraWeights& extra_;
    const std::array<bool, 2> distinct_;
    const bool any_distinct_, loops_;
    const int symmetry_;  // the closed walks that one cycle makes
    Sum value_ = 0;
};

}  // namespace ivm
