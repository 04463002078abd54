// What one edge adds to the count of each vertex.
//
// The 4-cycles of an edge (u, v) are the paths u–x–y–v. With the neighbours of v marked, a scan of each x's list finds
// how many paths pass through x, and leaves at each y how many pass through y. No cycle is listed:
//
//     x gains |N(x) ∩ N(v)|        y gains |N(y) ∩ N(u)|        u and v gain the sum of either
//
// A triangle's third vertex is a neighbour of u that is marked.
#pragma once

#include "graph.hpp"

namespace ivm {

class Scan {
public:
    explicit Scan(Pattern pattern) : pattern_(pattern) {}

    size_t memory() const { return marks_.memory() + hits_.memory(); }

    void fit(const Graph& graph) {
        if (marks_.size() >= graph.end()) return;
        marks_.resize(graph.end() + graph.end() / 8);
        hits_.resize(marks_.size());
    }

    // Adds `sign` for each copy of the pattern that the edge would complete, and returns the sum. The edge is not in
    // the graph.
    int64_t add(Graph& graph, Id u, Id v, int64_t sign, uint64_t& steps) noexcept {
        const List *near = &graph.neighbours[u], *far = &graph.neighbours[v];
        if (near->empty() || far->empty()) return 0;
        if (near->size() > far->size()) std::swap(near, far);
        if (pattern_ == Pattern::triangle) {
            std::swap(near, far);
        } else {
            const size_t cost = reach(graph, *near, SIZE_MAX) + 2 * far->size();
            if (reach(graph, *far, cost) + 2 * near->size() < cost) std::swap(near, far);
        }

        uint8_t* marks = marks_.data();
        int64_t* counts = graph.counts.data();
        for (Id y : *far) marks[y] = 1;
        int64_t total = 0;
        if (pattern_ == Pattern::triangle) {
            total = credit(*near, counts, sign);
        } else {
            for (Id x : *near) fetch(graph.neighbours[x].begin());
            for (Id x : *near) {
                const int64_t paths = credit(graph.neighbours[x], counts, sign);
                counts[x] += paths;
                total += paths;
                steps += graph.neighbours[x].size();
            }
        }
        for (Id y : *far) marks[y] = 0;
        counts[u] += total;
        counts[v] += total;
        steps += near->size() + far->size();
        return total;
    }

private:
    // About the steps of a scan two hops out, counted until they pass `enough`.
    static size_t reach(const Graph& graph, const List& list, size_t enough) {
        constexpr size_t VISIT = 4;
        size_t steps = 0;
        for (auto x = list.begin(); x != list.end() && steps <= enough; ++x)
            steps += VISIT + graph.neighbours[*x].size();
        return steps;
    }

    // Adds `sign` to each marked vertex of a list, and returns the sum. They are picked out first, without a branch.
    int64_t credit(const List& list, int64_t* counts, int64_t sign) const {
        const uint8_t* marks = marks_.data();
        Id* hits = hits_.data();
        size_t found = 0;
#pragma GCC unroll 4
        for (Id y : list) hits[found] = y, found += marks[y];
        for (size_t i = 0; i < found; ++i) counts[hits[i]] += sign;
        return sign * int64_t(found);
    }

    const Pattern pattern_;
    Buffer<uint8_t> marks_;
    Buffer<Id> hits_;
};

}  // namespace ivm
