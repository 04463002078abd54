// The counter that Python sees. It chooses between scans and a recount, and makes every call all or nothing.
#pragma once

#include <memory>

#include "edge_counts.hpp"
#include "scan.hpp"

namespace ivm {

// Without weights, each is 1.
struct Batch {
    const int64_t *u, *v, *weight;
    size_t size;
};

class VertexCounter {
public:
    // `poll` looks for Ctrl-C if it has been a while, and `last_poll` does so at once.
    VertexCounter(Pattern pattern, unsigned threads, Poll poll, Poll last_poll)
        : pattern_(pattern),
          threads_(threads),
          poll_(poll),
          last_poll_(std::move(last_poll)),
          meter_(poll),
          scan_(pattern) {}

    uint64_t work() const { return meter_.steps(); }
    size_t memory() { return graph().memory() + scan_.memory(); }
    int64_t count() { return graph(), count_; }

    // The graph, once it has caught up with what a failed call left to undo.
    Graph& graph() {
        if (!graph_) throw Broken{};
        for (; !backlog_.empty(); backlog_.pop_back()) {
            meter_.add(1);
            change(backlog_.back().u, backlog_.back().v, -backlog_.back().weight);
        }
        backlog_.shrink_to_fit();
        return *graph_;
    }

    int64_t update(Key u, Key v, int64_t weight) {
        graph();
        change(u, v, weight);
        return count_;
    }

    // Stores the count after each change, unless `counts` is null.
    void apply(const Batch& batch, int64_t* counts) {
        graph();
        size_t done = 0;
        try {
            for (; done < batch.size; ++done) {
                meter_.add(1);
                change(batch.u[done], batch.v[done], batch.weight ? batch.weight[done] : 1);
                if (counts) counts[done] = count_;
            }
            last_poll_();
        } catch (...) {
            // The failed call returns at once. The graph is lost if there is no room for the backlog.
            if (std::unique_ptr<Graph> held = std::move(graph_)) {
                backlog_.reserve(done);
                for (size_t i = 0; i < done; ++i)
                    backlog_.push_back({batch.u[i], batch.v[i], batch.weight ? batch.weight[i] : 1});
                graph_ = std::move(held);
            }
            throw;
        }
    }

    // Inserts one copy of each edge.
    void load(const Batch& batch) {
        // A recount spends about this much less on an edge than a scan does.
        constexpr size_t SCANS_A_RECOUNT = 16;
        if (batch.size * SCANS_A_RECOUNT <= graph().edges) return apply(batch, nullptr);
        ThreadPool pool(threads_for(graph_->edges + batch.size), poll_);
        auto fresh = std::make_unique<Graph>(*graph_);
        merge(*fresh, batch, pool);
        const EdgeCounts edges(*fresh, pattern_, pool);
        // A copy of the pattern has two edges at each of its vertices.
        Int128 sum = 0;
        std::ranges::fill(fresh->counts, 0);
        edges.each(
            [&](Id u, Id v, int64_t count) { fresh->counts[u] += count, fresh->counts[v] += count, sum += count; });
        for (int64_t& count : fresh->counts) count /= 2;
        scan_.fit(*fresh);
        last_poll_();
        meter_.record(batch.size + edges.steps);
        count_ = int64_t(sum / (pattern_ == Pattern::triangle ? 3 : 4));
        graph_ = std::move(fresh);
    }

    // Calls visit(u, v, count) for each edge.
    template <class Visit>
    void each_edge(Visit visit) {
        ThreadPool pool(threads_for(graph().edges), poll_);
        const EdgeCounts edges(*graph_, pattern_, pool);
        edges.each(visit);
        meter_.record(edges.steps);
    }

private:
    struct Change {
        Key u, v;
        int64_t weight;
    };

    unsigned threads_for(size_t edges) const {
        constexpr size_t WORTH_THREADS = 20'000;
        return edges < WORTH_THREADS ? 1 : threads_;
    }

    bool is_loop(Key u, Key v) const { return u == v && pattern_ != Pattern::butterfly; }

    void change(Key first, Key second, int64_t weight) {
        if (!weight || is_loop(first, second)) return;
        Graph& graph = *graph_;
        try {
            const Id u = weight > 0 ? graph.intern(0, first) : graph.find(0, first);
            const Id v = weight > 0 ? graph.intern(1, second) : graph.find(1, second);
            const int64_t before = graph.has(u, v) ? 1 + graph.extra_copies(u, v) : 0;
            if (weight > INT64_MAX - before) throw Overflow{};
            const int64_t after = before + weight;
            if (after < 0) throw Absent{first, second};
            if (std::max(before, after) > 1) graph.set_extra_copies(u, v, std::max<int64_t>(after - 1, 0));
            if (before && after) return;

            uint64_t steps = 0;
            scan_.fit(graph);
            if (before) graph.unlink(u, v);
            count_ += scan_.add(graph, u, v, before ? -1 : 1, steps);
            if (before) graph.trim(u), graph.trim(v);
            else graph.link(u, v);
            meter_.record(steps);
        } catch (const std::bad_alloc&) {
            graph_.reset();
            throw;
        }
    }

    // Adds the edges to the lists, and then turns those that are there twice into extra copies.
    void merge(Graph& graph, const Batch& batch, const ThreadPool& pool) const {
        pool.each(batch.size, [&](size_t i) {
            if (is_loop(batch.u[i], batch.v[i])) return;
            const Id u = graph.intern(0, batch.u[i]);
            graph.link(u, graph.intern(1, batch.v[i]));
        });
        std::vector<Id> seen_from(graph.end());
        Meter meter([&] { pool.check(); });
        for (Id u = 1; u < graph.end(); ++u) {
            List& list = graph.neighbours[u];
            meter.add(1 + list.size());
            const Id* end = std::remove_if(list.begin(), list.end(), [&](Id v) {
                if (std::exchange(seen_from[v], u) != u) return false;
                if (u > v) return true;
                const int64_t extra = graph.extra_copies(u, v);
                if (extra == INT64_MAX - 1) throw Overflow{};
                graph.set_extra_copies(u, v, extra + 1);
                --graph.edges;
                return true;
            });
            list.truncate(end - list.begin());
            list.trim(2);
        }
    }

    const Pattern pattern_;
    const unsigned threads_;
    const Poll poll_, last_poll_;
    Meter meter_;
    Scan scan_;
    // The counter's edges are the graph's, less the changes in the backlog. Null once memory ran out in a change.
    std::unique_ptr<Graph> graph_ = std::make_unique<Graph>(pattern_ == Pattern::butterfly);
    std::vector<Change> backlog_;
    // m edges make fewer than m² cycles, so nothing wraps below three billion edges.
    int64_t count_ = 0;
};

}  // namespace ivm
