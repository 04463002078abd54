// The finder that Python sees: a graph, a search, and the count. It makes each batch all or nothing.
#pragma once

#include <memory>
#include <numeric>
#include <optional>

#include "search.hpp"

namespace ivm {

// Columns that the rules lack are null.
struct Batch {
    const int64_t *source, *target, *time, *amount, *floor, *id, *weight;
    size_t size;

    Edge operator[](size_t i) const {
        return {source[i],
                target[i],
                {time ? time[i] : 0, amount ? Amount{amount[i], floor[i]} : Amount{}},
                id ? id[i] : 0};
    }
};

using ByLength = std::array<Int128, MAX_LENGTH + 1>;

class Finder {
public:
    // `poll` looks for Ctrl-C if it has been a while, and `last_poll` does so at once.
    Finder(const Rules& rules, unsigned threads, Poll poll, Poll last_poll)
        : rules_(rules), threads_(threads), poll_(poll), last_poll_(std::move(last_poll)), meter_(poll) {}

    const Rules& rules() const { return rules_; }
    uint64_t work() const { return meter_.steps(); }
    size_t memory() { return graph().memory() + (search_ ? search_->memory() : 0); }

    // The graph, once it has caught up with what a failed call left to undo.
    Graph& graph() {
        if (!graph_) throw Broken{};
        for (; !backlog_.empty(); backlog_.pop_back()) {
            meter_.add(1);
            const auto& [edge, weight] = backlog_.back();
            if (weight > 0) graph_->erase(graph_->find(edge), edge, weight);
            else insert(edge, -weight, {});
        }
        backlog_.shrink_to_fit();
        return *graph_;
    }

    // Makes the changes in order. `counts`, if any, is zeroed and gets each one's rings by length.
    void apply(const Batch& batch, int64_t* counts, Listing* listing) {
        const size_t lengths = rules_.max_length - rules_.min_length + 1;
        Int128 gained = 0;
        make(
            batch,
            [&](size_t i, const Pivot& pivot) {
                if (listing) listing->start_change(i, batch.weight[i]);
                search().run(pivot, listing, [&](int length, Ways rings) {
                    const int64_t diff = weighted(rings, batch.weight[i]);
                    if (counts) counts[i * lengths + (length - rules_.min_length)] = diff;
                    gained += diff;
                });
            },
            listing);
        if (count_) *count_ += gained;
        release();
    }

    // Makes the changes without a search. The next `count` counts anew.
    void load(const Batch& batch) {
        make(batch, [&](size_t, const Pivot&) { meter_.add(1); }, nullptr);
        if (batch.size) count_.reset();
        release();
    }

    // Lists the rings that each edge would close by itself.
    void probe(const Batch& batch, Listing& listing) {
        graph();
        for (size_t i = 0; i < batch.size; ++i) {
            const Edge edge = batch[i];
            if (edge.source == edge.target) continue;
            listing.start_change(i, batch.weight[i]);
            search().run({graph_->find(edge), edge.terms, edge.id, false}, &listing, [](int, Ways) {});
        }
        listing.flush();
    }

    // Drops the edges older than `before`; if interrupted, only some of them.
    //
    // To keep the count, each takes a search. That is wasted if nobody reads it, so the count is given up once more
    // edges have expired since it was last read than a new count would search.
    void expire(Time before) {
        Graph& held = graph();
        while (const Id source = held.older_than(before)) {
            meter_.add(1);
            const Entry entry = held.vertices[source].out.front();
            const Edge edge = held.edge(source, entry);
            const Ends ends{source, entry.other};
            const int64_t copies = held.copies(entry.edge);
            if (!expired_since_read_ || ++*expired_since_read_ > held.edges()) count_.reset();
            try {
                if (count_) *count_ -= through(search(), {ends, edge.terms, edge.id, false}, copies);
            } catch (const Overflow&) {
                count_.reset();
            }
            held.erase(ends, edge, copies);
        }
        release();
    }

    Int128 count() {
        graph();
        if (!count_) count_ = recount();
        expired_since_read_ = 0;
        return *count_;
    }

    // Finds each ring from its first edge, on all cores, and lists them if there is a recipient.
    ByLength search_all(const Recipient* recipient, size_t piece_values) {
        constexpr size_t VERTICES_A_TASK = 16, WORTH_THREADS = 2000;
        struct alignas(64) Worker {
            Worker(const Graph& graph, const Rules& rules, const ThreadPool& pool, Outbox& outbox, size_t piece_values)
                : meter([&pool] { pool.check(); }),
                  search(graph, rules, meter),
                  listing(rules, piece_values, [&](const Piece& piece) { outbox.put(piece.parcel(), pool); }) {}
            Meter meter;
            Search search;
            Listing listing;
            ByLength totals{};
        };
        const Graph& held = graph();
        Outbox outbox(recipient ? *recipient : Recipient{});
        const Poll poll = [&] { outbox.deliver(), poll_(); };
        ThreadPool pool(held.edges() < WORTH_THREADS ? 1 : threads_, poll);
        std::vector<std::optional<Worker>> workers(pool.threads());
        for (auto& worker : workers) worker.emplace(held, rules_, pool, outbox, piece_values);
        const size_t end = held.vertices.end();
        pool.run((end + VERTICES_A_TASK - 1) / VERTICES_A_TASK, [&](size_t task, unsigned index) {
            Worker& worker = *workers[index];
            for (Id source = Id(task * VERTICES_A_TASK); source < std::min(end, (task + 1) * VERTICES_A_TASK); ++source)
                held.vertices[source].out.scan(INT64_MIN, INT64_MAX, [&](const Entry& entry) {
                    const int64_t copies = held.copies(entry.edge);
                    const Terms terms{entry.time, held.amount(entry.edge)};
                    worker.listing.start_change(0, copies);
                    worker.search.run({{source, entry.other}, terms, held.id(entry.edge), true},
                                      recipient ? &worker.listing : nullptr, [&](int length, Ways rings) {
                                          worker.totals[length] += weighted(rings, copies);
                                      });
                });
        });
        ByLength totals{};
        for (auto& worker : workers) {
            worker->listing.flush();
            meter_.record(worker->meter.steps());
            std::ranges::transform(totals, worker->totals, totals.begin(), std::plus{});
        }
        outbox.deliver();
        return totals;
    }

    // The count, if that takes no search.
    std::optional<Int128> known_count() const { return count_; }
    // For a copy of another finder, once it has loaded the same edges.
    void assume_count(Int128 count) { count_ = count; }

    // Calls visit(edge, copies) for each edge.
    template <class Visit>
    void each_edge(Visit visit) {
        const Graph& held = graph();
        for (Id source = 1; source < held.vertices.end(); ++source)
            held.vertices[source].out.scan(INT64_MIN, INT64_MAX, [&](const Entry& entry) {
                meter_.add(1);
                visit(held.edge(source, entry), held.copies(entry.edge));
            });
    }

private:
    static constexpr size_t AHEAD = 32;

    static int64_t weighted(Ways rings, int64_t weight) {
        int64_t diff;
        if (rings == MANY || __builtin_mul_overflow(rings, weight, &diff)) throw Overflow{};
        return diff;
    }

    static Int128 through(Search& search, const Pivot& pivot, int64_t copies) {
        Int128 total = 0;
        search.run(pivot, nullptr, [&](int, Ways rings) { total += weighted(rings, copies); });
        return total;
    }

    Search& search() { return search_ ? *search_ : search_.emplace(*graph_, rules_, meter_); }

    [[gnu::always_inline]] Ends insert(const Edge& edge, int64_t copies, Ends guess) {
        try {
            return graph_->insert(edge, copies, guess);
        } catch (const std::bad_alloc&) {
            search_.reset();
            graph_.reset();
            throw;
        }
    }

    // Calls made(index, pivot) after each change that is not a loop. No path of a search holds an edge between the
    // pivot's own ends in its direction, so it does not matter whether the pivot is in the graph.
    template <class Made>
    void make(const Batch& batch, Made made, Listing* listing) {
        Graph& held = graph();
        size_t done = 0;
        std::array<Ends, AHEAD> guesses;
        try {
            while (done < batch.size) {
                if (done % AHEAD == 0) look_ahead(batch, done, guesses);
                const Edge edge = batch[done];
                const int64_t weight = batch.weight[done];
                if (!weight || edge.source == edge.target) {
                    ++done;
                    continue;
                }
                const Ends ends = weight > 0 ? insert(edge, weight, guesses[done % AHEAD]) : held.find(edge);
                if (weight < 0 && !held.erase(ends, edge, -uint64_t(weight))) {
                    if (listing) listing->flush();  // so that the caller knows how far the listing got
                    throw Absent{done};
                }
                made(done++, Pivot{ends, edge.terms, edge.id, false});
            }
            if (listing) listing->flush();
            // A signal since the last poll would otherwise raise just after the call, with the batch made.
            last_poll_();
        } catch (...) {
            search_.reset();
            owe_undo(batch, done);
            throw;
        }
    }

    // A failed call returns at once, and the next one does the undoing.
    void owe_undo(const Batch& batch, size_t done) {
        if (!graph_) return;
        std::unique_ptr<Graph> held = std::move(graph_);  // lost if there is no room for the backlog
        backlog_.reserve(done);
        for (size_t i = 0; i < done; ++i)
            if (batch.weight[i] && batch.source[i] != batch.target[i]) backlog_.push_back({batch[i], batch.weight[i]});
        graph_ = std::move(held);
    }

    // Guesses the ids of the next changes' ends, and asks for their memory. These loops have no branches, so their
    // cache misses overlap.
    [[gnu::flatten]] void look_ahead(const Batch& batch, size_t from, std::array<Ends, AHEAD>& guesses) const {
        const auto& vertices = graph_->vertices;
        const Key *source = batch.source + from, *target = batch.target + from;
        const size_t size = std::min(AHEAD, batch.size - from);
        for (size_t i = 0; i < size; ++i) guesses[i] = {vertices.bucket(source[i]), vertices.bucket(target[i])};
        for (int step = 0; step < 2; ++step)
            for (size_t i = 0; i < size; ++i)
                guesses[i] = {vertices.closer(guesses[i].source, source[i]),
                              vertices.closer(guesses[i].target, target[i])};
        for (size_t i = 0; i < size; ++i)
            fetch(vertices[guesses[i].source].out.tail()), fetch(vertices[guesses[i].target].in.tail());
    }

    // Gives back the scratch of a very large search, and everything once the last edge is gone.
    void release() noexcept {
        constexpr size_t SCRATCH = 1 << 24;
        if (search_ && search_->memory() > SCRATCH + 16 * size_t(graph_->vertices.end())) search_.reset();
        if (graph_->edges()) return;
        count_ = 0;
        search_.reset();
        try {
            graph_ = std::make_unique<Graph>(rules_);
        } catch (const std::bad_alloc&) {
            // The call has succeeded, and the old graph is still right.
        }
    }

    Int128 recount() {
        const auto totals = search_all(nullptr, 0);
        return std::accumulate(totals.begin(), totals.end(), Int128{});
    }

    const Rules rules_;
    const unsigned threads_;
    const Poll poll_, last_poll_;
    Meter meter_;
    // The finder's edges are the graph's, less the changes in the backlog. Null once memory ran out in a change.
    std::unique_ptr<Graph> graph_ = std::make_unique<Graph>(rules_);
    std::vector<std::pair<Edge, int64_t>> backlog_;
    std::optional<Search> search_;
    std::optional<Int128> count_ = 0;
    std::optional<size_t> expired_since_read_;  // none if the count was never read
};

}  // namespace ivm
