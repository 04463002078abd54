// Moves vertices between the classes, a few tuples with each change.
//
// A vertex changes class by getting a *twin* of the other class, to which its tuples move one by one. Each move
// is an ordinary delete and insert, so the tables are at all times right for the graph with both twins in it.
// That graph lacks the paths that enter one twin and leave the other; `missed` counts them directly. One vertex
// is in transit at a time, and its degree is near the threshold.
#pragma once

#include <queue>

#include "paths.hpp"

namespace ivm {

template <class Width>
class Classes {
public:
    using Weight = Width::Weight;
    using Sum = Width::Sum;

    Classes(Graph<Width>& graph, Paths<Width>& paths, const Options& options, Statistics& statistics)
        : graph_(graph), ring_(graph.ring), paths_(paths), options_(options), statistics_(statistics) {
        choose(0);
    }

    const Estimate& estimate() const { return estimate_; }
    uint32_t promote_at() const { return promote_at_; }
    bool in_transit() const { return old_; }

    // `current` is the threshold to prefer, or 0.
    void choose(uint32_t current) {
        constexpr size_t SAMPLE = 1024;
        double pair_bytes = double(graph_.table_memory_for(SAMPLE)) / (SAMPLE * SAMPLE);
        estimate_ = choose_threshold(graph_.degrees, ring_, graph_.slot_limit, pair_bytes, current);
        if (options_.threshold) estimate_.threshold = options_.threshold;
        promote_at_ = estimate_.threshold + estimate_.threshold / 4;
        demote_below_ = (estimate_.threshold + 2) / 2;
        if (estimate_.threshold == 1) demote_below_ = 0;
        countdown_ = std::clamp<size_t>(graph_.tuples / 16, 16, 4096);
    }

    // Before a change of (u, v): brings the tuple, if it is there, to the twin that the key names.
    void claim(Side side, Id u, Id v) {
        if (is_new(ring_.layer(side), u)) move(side, v);
        else if (is_new(ring_.target(side), v)) move(ring_.mate(side), u);
    }

    // The paths that close (u, v) and that `Paths` cannot see because a vertex is in two halves.
    [[gnu::noinline]] Sum missed(Side side, Id u, Id v) {
        ++statistics_.changes_in_transit;
        Side mate = ring_.mate(side);
        if (is_new(ring_.layer(side), u)) return paths_.close(side, old_, v, 0, 0);
        if (is_new(ring_.target(side), v)) return paths_.close(side, u, old_, 0, 0);
        Sum closing = across(ring_.back(side), u, v);
        return ring_.length == 3 ? closing : closing + across(ring_.back(mate), v, u);
    }

    // The weight of a tuple whose ends were found by key.
    Weight weight(Side side, Id u, Id v) const {
        if (!u || !v) return 0;
        Weight found = graph_.weight(side, u, v);
        if (!found && is_new(ring_.layer(side), u)) return graph_.weight(side, old_, v);
        if (!found && is_new(ring_.target(side), v)) return graph_.weight(side, u, old_);
        return found;
    }

    // After a change at this vertex: forgets it if it has no tuple left, or queues it if it is in the wrong class.
    void review(int layer, Id id) {
        const auto& vertex = graph_.vertex(layer, id);
        if (!vertex.degree || misplaced(vertex)) attend(layer, id);
    }

    // Once for each change.
    void advance() {
        if (!--countdown_) rethreshold();
        if (busy_) work_off();
    }

    // For a batch, which can afford it: moves all that is left of the vertex in transit.
    void end_transit(const Host& host) {
        while (old_) host.poll(), move_next();
    }

private:
    struct Candidate {
        uint32_t urgency;  // the largest light vertex goes first, demotions last
        int layer;
        Id id;

        bool operator<(const Candidate& other) const { return urgency < other.urgency; }
    };

    static constexpr int SWEEP_STEPS = 8;

    bool is_new(int layer, Id id) const { return id == new_ && layer == layer_; }
    bool misplaced(const auto& vertex) const {
        return vertex.heavy() ? vertex.degree < demote_below_ : vertex.degree >= promote_at_ && graph_.slot_limit;
    }

    [[gnu::noinline]] void attend(int layer, Id id) {
        if (layer == layer_ && (id == new_ || id == old_)) return;
        if (graph_.vertex(layer, id).degree) return enqueue(layer, id);
        graph_.layers[layer].hide(id);
        graph_.recycle(layer, id);
    }

    void enqueue(int layer, Id id) {
        auto& vertex = graph_.vertex(layer, id);
        auto urgency = uint16_t(1 + (vertex.heavy() ? 0 : Histogram::bucket(vertex.degree)));
        if (urgency <= vertex.queued) return;
        queue_.push({vertex.queued = urgency, layer, id});
        busy_ = true;
    }

    [[gnu::noinline]] void rethreshold() {
        uint32_t before = estimate_.threshold;
        choose(before);
        if (estimate_.threshold == before) return;
        ++statistics_.rethresholds;
        unswept_ = 0;
        for (int layer = 0; layer < ring_.layers; ++layer) unswept_ += graph_.layers[layer].end();
        busy_ = true;
    }

    // Looks at the next vertex, since a new threshold also concerns those that no change touches.
    void sweep() {
        --unswept_;
        ++statistics_.work;
        if (++sweep_id_ >= graph_.layers[sweep_layer_].end()) {
            sweep_layer_ = (sweep_layer_ + 1) % ring_.layers;
            sweep_id_ = NO_VERTEX;
        }
        const auto& vertex = graph_.vertex(sweep_layer_, sweep_id_);
        if (vertex.degree && misplaced(vertex)) attend(sweep_layer_, sweep_id_);
    }

    [[gnu::noinline]] void work_off() {
        for (int step = 0; step < SWEEP_STEPS && unswept_; ++step) sweep();
        for (unsigned step = 0; step < options_.moves; ++step) {
            for (int tries = 0; tries < SWEEP_STEPS && !old_ && !queue_.empty(); ++tries) consider();
            if (!old_) break;
            move_next();
        }
        busy_ = old_ || unswept_ || !queue_.empty();
    }

    void move_next() {
        Side side = ring_.forward(layer_);
        Id other = graph_.any_neighbour(side, old_);
        if (!other) other = graph_.any_neighbour(side = ring_.back(side), old_);
        if (other) move(side, other);
        if (!graph_.vertex(layer_, old_).degree) finish();
    }

    // The queue may name a vertex several times, or an id that has been reused since.
    void consider() {
        auto [urgency, layer, id] = queue_.top();
        queue_.pop();
        auto& vertex = graph_.vertex(layer, id);
        vertex.queued = 0;
        if (!vertex.degree || !misplaced(vertex)) return;
        if (vertex.heavy() || graph_.heavy_count(layer) < graph_.slot_limit) return begin(layer, id);

        // The tables are full. A much smaller vertex gives up its slot.
        if (vertex.degree < 2 * estimate_.threshold) return;
        statistics_.work += graph_.slot_limit;
        auto degree = [&](Id seated) { return graph_.vertex(layer, seated).degree; };
        Id smallest = std::ranges::min(graph_.seated[layer], {}, degree);
        if (2 * degree(smallest) > vertex.degree) return;
        ++statistics_.evictions;
        enqueue(layer, id);
        begin(layer, smallest);
    }

    void begin(int layer, Id id) {
        layer_ = layer;
        old_ = id;
        graph_.layers[layer].hide(id);
        new_ = graph_.add_vertex(layer, graph_.vertex(layer, id).key);
        graph_.vertex(layer, new_).returns = graph_.vertex(layer, id).returns;
        if (graph_.vertex(layer, id).heavy()) {
            ++statistics_.demotions;
        } else {
            ++statistics_.promotions;
            graph_.seat(layer, new_);
        }
    }

    void move(Side side, Id other) {
        Weight weight = graph_.take(side, old_, other);
        if (!weight) return;
        paths_.close(side, old_, other, weight, -weight);
        paths_.close(side, new_, other, 0, weight);
        graph_.put(side, new_, other, weight);
    }

    void finish() {
        graph_.recycle(layer_, std::exchange(old_, NO_VERTEX));
        review(layer_, std::exchange(new_, NO_VERTEX));
    }

    // The paths from `start`, by `side`, into one twin and out of the other to `end`.
    Sum across(Side side, Id start, Id end) {
        if (ring_.target(side) != layer_) return 0;
        Side out = ring_.onward(side);
        for (auto [entered, left] : {std::pair{old_, new_}, std::pair{new_, old_}}) {
            Weight first = graph_.weight(side, start, entered);
            if (!first) continue;
            if (ring_.length == 3) return Sum(first) * graph_.weight(out, left, end);
            Sum rest = 0;
            graph_.each_neighbour(out, left, [&](Id y, Weight weight) {
                rest += Sum(weight) * graph_.weight(ring_.onward(out), y, end);
                ++statistics_.work;
            });
            return rest * first;
        }
        return 0;
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    Paths<Width>& paths_;
    const Options& options_;
    Statistics& statistics_;

    Estimate estimate_;
    uint32_t promote_at_ = 0, demote_below_ = 0;
    size_t countdown_ = 0;  // changes until the threshold is chosen again
    bool busy_ = false;

    std::priority_queue<Candidate> queue_;
    size_t unswept_ = 0;
    int sweep_layer_ = 0;
    Id sweep_id_ = NO_VERTEX;

    // The vertex in transit. Its key names the new twin.
    int layer_ = 0;
    Id old_ = NO_VERTEX, new_ = NO_VERTEX;
};

}  // namespace ivm
