// What changes of a ring's relations add to the sum at each key of layer 0. After any exception it can only be
// destroyed.
//
// The cycles of a changed arc u → v are v → x → y → u. The neighbours of one end are marked, and those two steps from
// the other are scanned. Where relations share a graph, those before the changed one see the change, and those after
// it do not yet.
#pragma once

#include <deque>

#include "revisits.hpp"
#include "wedges.hpp"

namespace ivm {

class CornerCounter {
public:
    CornerCounter(RingShape shape, const Texts& texts, unsigned threads, Poll poll)
        : layers_{std::move(shape), texts}, threads_(threads), poll_(poll), meter_(poll) {
        for (const auto side : layers_.sides)
            layers_.graphs.resize(std::max<size_t>(layers_.graphs.size(), side.graph + 1));
    }

    size_t graphs() const { return layers_.graphs.size(); }
    size_t rows() const { return arcs_; }
    size_t keys() const { return layers_.vertices.size(); }
    uint64_t work() const { return meter_.steps(); }

    size_t memory() const {
        size_t bytes = layers_.vertices.memory() + marks_.memory() + gained_.memory();
        for (const auto& graph : layers_.graphs)
            for (const auto& lists : graph)
                for (const Arcs& arcs : lists) bytes += sizeof(Arcs) + arcs.capacity() * sizeof(Arc);
        return bytes;
    }

    // A change is its two keys and its weight. `merge` must come before any other call.
    void append(uint32_t graph, const int64_t* changes, size_t count) {
        for (; count--; changes += 3) {
            meter_.add(1);
            if (!changes[2]) continue;
            const Id u = layers_.intern(changes[0]), v = layers_.intern(changes[1]);
            layers_.graphs[graph][0][u].push_back({v, changes[2]});
            layers_.graphs[graph][1][v].push_back({u, changes[2]});
        }
    }

    // Makes one arc of those that were appended between the same ends.
    void merge() {
        std::vector<uint32_t> places(layers_.vertices.end());
        arcs_ = 0;
        for (auto& graph : layers_.graphs)
            for (auto& lists : graph)
                for (Arcs& arcs : lists) {
                    meter_.add(1 + arcs.size());
                    uint32_t size = 0;
                    for (const Arc arc : arcs) {
                        if (places[arc.to]) add_weight(arcs[places[arc.to] - 1], arc.weight);
                        else arcs[size] = arc, places[arc.to] = ++size;
                    }
                    arcs.resize(size);
                    std::erase_if(arcs, [&](const Arc& arc) { return places[arc.to] = 0, !arc.weight; });
                    arcs.shrink_to_fit();
                    arcs_ += arcs.size();
                }
        arcs_ /= 2;
    }

    void change(uint32_t graph, const int64_t* changes, size_t count) {
        for (; count--; changes += 3) {
            if (!(weight_ = changes[2])) continue;
            graph_ = graph, from_ = layers_.intern(changes[0]), to_ = layers_.intern(changes[1]);
            marks_.resize(layers_.vertices.end());
            gained_.fit(layers_.vertices.end());
            Arcs &out = layers_.graphs[graph][0][from_], &in = layers_.graphs[graph][1][to_];
            Arc &forward = open(out, to_), &backward = open(in, from_);
            arcs_ += !forward.weight;
            Arc changed = forward;
            add_weight(changed, weight_);
            for (relation_ = 0; relation_ < layers_.length(); ++relation_)
                if (layers_.sides[relation_].graph == graph) scan();
            forward.weight = backward.weight = changed.weight;
            if (changed.weight) continue;
            forward = out.back(), backward = in.back();
            out.pop_back(), in.pop_back();
            --arcs_;
        }
    }

    // Adds all of each sum to what has been gained, on all cores.
    void count() {
        constexpr Id VERTICES_A_TASK = 64, WORTH_THREADS = 2000;
        const Id end = layers_.vertices.end();
        if (end == 1) return;
        gained_.fit(end);
        const auto tests = layers_.opposite;
        if (can_take_away_revisits(layers_)) {
            take_away_revisits(layers_, gained_, meter_);
            for (Test& test : layers_.opposite) test.allowed = 7;
        }
        const Ranks ranks = rank_by_degree(layers_);
        ThreadPool pool(arcs_ < WORTH_THREADS ? 1 : threads_, poll_);
        struct alignas(64) Worker : Wedges {
            using Wedges::Wedges;
        };
        std::deque<Worker> workers;
        while (workers.size() < pool.threads()) workers.emplace_back(layers_, ranks, [&pool] { pool.check(); });
        const size_t tasks = end / VERTICES_A_TASK + 1;
        pool.run(tasks, [&](size_t task, unsigned worker) {
            for (size_t top = task + 1; top < end; top += tasks)  // hubs tend to be numbered first
                for (uint32_t layer = 0; layer < layers_.length(); ++layer) workers[worker].from(layer, Id(top));
        });
        layers_.opposite = tests;
        for (Worker& worker : workers) {
            for (Id id = 1; id < end; ++id) gained_.add(id, worker.credits[id]);
            meter_.record(worker.meter.steps());
        }
    }

    // What has been gained since the last call: a key, and the high and the low half of its sum.
    std::vector<int64_t> take() {
        std::vector<int64_t> cells;
        gained_.drain([&](Id id, Int128 sum) {
            if (sum) cells.insert(cells.end(), {layers_.vertices[id].key, int64_t(sum >> 64), int64_t(sum)});
        });
        return cells;
    }

private:
    static void add_weight(Arc& arc, int64_t weight) {
        int64_t sum;
        if (__builtin_add_overflow(arc.weight, weight, &sum)) throw Overflow{};
        arc.weight = sum;
    }

    Arc& open(Arcs& arcs, Id to) {
        meter_.add(1 + arcs.size());
        for (Arc& arc : arcs)
            if (arc.to == to) return arc;
        return arcs.emplace_back(Arc{to, 0});
    }

    // The weight of an arc from a vertex of a layer, as the changed relation sees it.
    int64_t seen(uint32_t layer, bool ahead, Id vertex, const Arc& arc) const {
        const uint32_t relation = ahead ? layer : layers_.before(layer);
        const auto [graph, flipped] = layers_.sides[relation];
        const auto [from, to] = flipped == ahead ? std::pair{arc.to, vertex} : std::pair{vertex, arc.to};
        return relation < relation_ && graph == graph_ && from == from_ && to == to_ ? arc.weight + weight_
                                                                                     : arc.weight;
    }

    // About the steps of a scan from one end, counted until they pass `enough`.
    size_t cost(uint32_t layer, bool ahead, Id end, size_t enough) const {
        const auto& onward = layers_.arcs(ahead ? layers_.after(layer) : layers_.before(layer), ahead);
        size_t steps = 0;
        for (const Arc& arc : layers_.arcs(layer, ahead)[end])
            if ((steps += 4 + onward[arc.to].size()) > enough) break;
        return steps;
    }

    void scan() {
        const bool flipped = layers_.sides[relation_].flipped;
        const uint32_t first = relation_, second = layers_.after(first);
        const Id u = flipped ? to_ : from_, v = flipped ? from_ : to_;
        if (layers_.length() == 3) return scan_from(second, true, v, first, u);
        bool ahead = layers_.arcs(second, true)[v].size() < layers_.arcs(first, false)[u].size();
        const size_t steps = ahead ? cost(second, true, v, SIZE_MAX) : cost(first, false, u, SIZE_MAX);
        if ((ahead ? cost(first, false, u, steps) : cost(second, true, v, steps)) < steps) ahead = !ahead;
        if (ahead) scan_from(second, true, v, first, u);
        else scan_from(first, false, u, second, v);
    }

    // From `start` by x, if the ring has four layers, to a y that is next to `goal`.
    void scan_from(uint32_t layer, bool ahead, Id start, uint32_t goal_layer, Id goal) {
        const bool is_square = layers_.length() == 4;
        const Arcs& last_arcs = layers_.arcs(goal_layer, !ahead)[goal];
        meter_.add(last_arcs.size());
        for (const Arc& arc : last_arcs)
            if (!is_square || layers_.admits(layer, start, arc.to))
                marks_[arc.to] = seen(goal_layer, !ahead, goal, arc);
        const bool is_y_credited = (ahead ? layers_.before(goal_layer) : layers_.after(goal_layer)) == 0;

        // The weight of the paths from a vertex to the goal. `factor` is that of the rest of their cycles.
        auto paths = [&](uint32_t own_layer, Id vertex, Int128 factor) {
            const Arcs& arcs = layers_.arcs(own_layer, ahead)[vertex];
            const int64_t* marks = marks_.data();
            meter_.add(1 + arcs.size());
            Int128 sum = 0;
            for (const Arc& arc : arcs) {
                if (!marks[arc.to]) continue;
                const Int128 path = Int128(marks[arc.to]) * seen(own_layer, ahead, vertex, arc);
                if (is_y_credited) gained_.add(arc.to, times(path, factor));
                else add_to(sum, path);
            }
            return times(sum, factor);
        };
        const Id end = layer ? goal : start;
        if (!is_square) {
            gained_.add(end, paths(layer, start, weight_));
        } else {
            const uint32_t middle = ahead ? layers_.after(layer) : layers_.before(layer);
            for (const Arc& arc : layers_.arcs(layer, ahead)[start])
                if (layers_.admits(goal_layer, goal, arc.to))
                    gained_.add(middle ? end : arc.to,
                                paths(middle, arc.to, Int128(weight_) * seen(layer, ahead, start, arc)));
        }
        for (const Arc& arc : last_arcs) marks_[arc.to] = 0;
    }

    Layers layers_;
    const unsigned threads_;
    const Poll poll_;
    Meter meter_;
    size_t arcs_ = 0;
    Sums gained_;
    Buffer<int64_t> marks_;
    // The change at hand, and the relation that it is being made in.
    uint32_t graph_ = 0, relation_ = 0;
    Id from_ = 0, to_ = 0;
    int64_t weight_ = 0;
};

}  // namespace ivm
