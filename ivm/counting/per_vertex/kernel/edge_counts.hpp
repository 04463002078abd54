// The copies of the pattern at each edge, from scratch, by degree-ordered wedges after Chiba and Nishizeki.
//
// Vertices are ranked by degree, and each copy is found at its top vertex a. For 4-cycles, w(y) is the number of wedges
// a–x–y with x and y below a; both edges of such a wedge are in w(y) − 1 cycles with that top. It takes
// Σ min(deg u, deg v) steps over the edges, which is O(m^1.5), however many cycles there are.
#pragma once

#include <numeric>

#include "graph.hpp"
#include "native/meter.hpp"

namespace ivm {

class EdgeCounts {
public:
    EdgeCounts(const Graph& graph, Pattern pattern, ThreadPool& pool) : pool_(pool) {
        arrange(graph);
        constexpr size_t TOPS_A_TASK = 16;
        std::vector<Worker> workers(pool.threads());
        pool.run((ids_.size() + TOPS_A_TASK - 1) / TOPS_A_TASK, [&](size_t task, unsigned index) {
            Worker& worker = workers[index];
            worker.scratch.resize(ids_.size());
            worker.counts.resize(ranks_.size());
            Meter meter([&] { pool.check(); });
            // The largest first, so that the threads end together.
            for (size_t i = task * TOPS_A_TASK; i < std::min(ids_.size(), (task + 1) * TOPS_A_TASK); ++i) {
                const Id top = Id(ids_.size() - 1 - i);
                pattern == Pattern::triangle ? triangles(top, worker, meter) : cycles(top, worker, meter);
            }
            worker.steps += meter.steps();
        });
        counts_.resize(ranks_.size());
        for (const Worker& worker : workers) {
            pool.each(worker.counts.size(), [&](size_t slot) { counts_[slot] += worker.counts[slot]; });
            steps += worker.steps;
        }
    }

    uint64_t steps = 0;

    // Calls visit(u, v, count) once for each edge.
    template <class Visit>
    void each(Visit visit) const {
        // Going up the ranks meets each list's lower neighbours in their order.
        std::vector<size_t> mates(starts_);
        for (Id low = 0; low < ids_.size(); ++low) {
            pool_.check(low);
            for (size_t slot = mates[low]; slot < starts_[low + 1]; ++slot)
                visit(ids_[low], ids_[ranks_[slot]], counts_[slot] + counts_[mates[ranks_[slot]]++]);
        }
    }

private:
    struct alignas(64) Worker {
        Buffer<uint32_t> scratch;  // by rank
        Buffer<int64_t> counts;    // by slot
        uint64_t steps = 0;
    };

    // Lays the lists side by side, as ranks in rising order. Each edge has a slot at both ends.
    void arrange(const Graph& graph) {
        std::vector<Id> rank(graph.end()), by_degree(size_t(graph.end()) + 1);
        for (const List& list : graph.neighbours) ++by_degree[list.size() + 1];
        std::partial_sum(by_degree.begin(), by_degree.end(), by_degree.begin());
        ids_.resize(graph.end());
        pool_.each(graph.end(), [&](size_t id) { ids_[rank[id] = by_degree[graph.neighbours[id].size()]++] = Id(id); });
        starts_.push_back(0);
        for (Id id : ids_) starts_.push_back(starts_.back() + graph.neighbours[id].size());
        ranks_.resize(starts_.back());
        std::vector<size_t> next(starts_);
        Meter meter([&] { pool_.check(); });
        for (Id from = 0; from < ids_.size(); ++from) {
            for (Id id : graph.neighbours[ids_[from]]) ranks_[next[rank[id]]++] = from;
            meter.add(starts_[from + 1] - starts_[from]);
        }
        steps = meter.steps();
    }

    // Calls visit(slot, rank) for the neighbours of a vertex that rank below `top`, and returns how many there are.
    template <class Visit>
    size_t below(Id vertex, Id top, Visit visit) const {
        const Id* ranks = ranks_.data();
        const size_t begin = starts_[vertex], end = starts_[vertex + 1];
        size_t slot = begin;
        for (; slot < end && ranks[slot] < top; ++slot) visit(slot, ranks[slot]);
        return slot - begin;
    }

    void cycles(Id top, Worker& worker, Meter& meter) const {
        uint32_t* wedges = worker.scratch.data();
        int64_t* counts = worker.counts.data();
        below(top, top, [&](size_t, Id x) { meter.add(1 + below(x, top, [&](size_t, Id y) { ++wedges[y]; })); });
        below(top, top, [&](size_t first, Id x) {
            int64_t sum = 0;
            meter.add(
                below(x, top, [&](size_t second, Id y) { counts[second] += wedges[y] - 1, sum += wedges[y] - 1; }));
            counts[first] += sum;
        });
        below(top, top, [&](size_t, Id x) { below(x, top, [&](size_t, Id y) { wedges[y] = 0; }); });
    }

    void triangles(Id top, Worker& worker, Meter& meter) const {
        uint32_t* places = worker.scratch.data();  // in the list of `top`, from 1
        int64_t* counts = worker.counts.data();
        const size_t begin = starts_[top];
        below(top, top, [&](size_t slot, Id y) { places[y] = uint32_t(slot - begin + 1); });
        below(top, top, [&](size_t first, Id x) {
            meter.add(1 + below(x, x, [&](size_t second, Id y) {
                          if (places[y]) ++counts[first], ++counts[second], ++counts[begin + places[y] - 1];
                      }));
        });
        below(top, top, [&](size_t, Id y) { places[y] = 0; });
    }

    ThreadPool& pool_;
    std::vector<Id> ids_;         // by rank
    std::vector<size_t> starts_;  // by rank: its first slot
    Buffer<Id> ranks_;            // by slot: the neighbour
    Buffer<int64_t> counts_;      // by slot: a part of the edge's count
};

}  // namespace ivm
