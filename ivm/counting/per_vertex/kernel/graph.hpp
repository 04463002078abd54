// A simple undirected graph with a count at each vertex.
#pragma once

#include <unordered_map>
#include <vector>

#include "list.hpp"
#include "native/dictionary.hpp"

namespace ivm {

enum class Pattern { cycle, triangle, butterfly };

// A call that throws one of these has changed nothing.
struct Absent {  // more copies are deleted than there are
    Key u, v;
};
struct Overflow {};  // an edge's copies do not fit int64

class Graph {
public:
    explicit Graph(bool bipartite) : bipartite_(bipartite) { grow(2); }
    Graph(const Graph& other)
        : neighbours(other.neighbours),
          counts(other.counts.copy()),
          edges(other.edges),
          bipartite_(other.bipartite_),
          names_{other.names_[0].copy(), other.names_[1].copy()},
          extra_(other.extra_) {}

    // By vertex. The two sides of a bipartite graph take the even and the odd ids.
    std::vector<List> neighbours;
    Buffer<int64_t> counts;
    size_t edges = 0;

    Id end() const { return Id(neighbours.size()); }
    int side(Id id) const { return id & bipartite_; }
    Key key(Id id) const { return names_[side(id)][id >> bipartite_].key; }
    size_t vertices() const { return names_[0].size() + names_[1].size(); }

    size_t memory() const {
        constexpr size_t MAP_NODE = 40;
        size_t bytes = names_[0].memory() + names_[1].memory() + counts.memory() + extra_.size() * MAP_NODE;
        for (const List& list : neighbours) bytes += list.memory();
        return bytes;
    }

    // `end` is 0 for an edge's first key and 1 for its second. A key that is absent has an id without neighbours.
    Id find(int end, Key key) const { return to_id(end, names_[end & bipartite_].find(key)); }

    Id intern(int end, Key key) {
        auto& names = names_[end & bipartite_];
        Id name = names.find(key);
        if (!name && (name = names.add(key)) >> 31) throw std::bad_alloc();
        const Id id = to_id(end, name);
        if (id >= neighbours.size()) grow(size_t(id) + 1);
        return id;
    }

    bool has(Id u, Id v) const {
        if (neighbours[u].size() > neighbours[v].size()) std::swap(u, v);
        return position(neighbours[u], v) < neighbours[u].size();
    }

    void link(Id u, Id v) {
        neighbours[u].push_back(v);
        neighbours[v].push_back(u);
        ++edges;
    }

    void unlink(Id u, Id v) noexcept {
        for (auto [from, to] : {std::pair{u, v}, std::pair{v, u}}) {
            List& list = neighbours[from];
            list.begin()[position(list, to)] = list.end()[-1];
            list.truncate(list.size() - 1);
        }
        --edges;
    }

    // Forgets a vertex that has no edges, and gives back the room of one that has lost most of them.
    void trim(Id id) {
        List& list = neighbours[id];
        list.trim(4);
        if (!list.empty()) return;
        names_[side(id)].hide(id >> bipartite_);
        names_[side(id)].recycle(id >> bipartite_);
    }

    // The copies of an edge beyond its first.
    int64_t extra_copies(Id u, Id v) const {
        if (extra_.empty()) return 0;
        const auto found = extra_.find(pair(u, v));
        return found == extra_.end() ? 0 : found->second;
    }
    void set_extra_copies(Id u, Id v, int64_t copies) {
        if (copies) extra_[pair(u, v)] = copies;
        else if (!extra_.empty()) extra_.erase(pair(u, v));
    }

private:
    struct Name {
        Key key;
        Id next;
    };

    static uint64_t pair(Id u, Id v) { return uint64_t(std::min(u, v)) << 32 | std::max(u, v); }

    // The index of an id, or the size. Whole blocks are compared at once, which the compiler vectorises.
    static size_t position(const List& list, Id id) {
        constexpr size_t BLOCK = 16;
        const Id* ids = list.begin();
        size_t at = 0;
        for (; at + BLOCK <= list.size(); at += BLOCK) {
            Id matches = 0;
#pragma GCC unroll 1
            for (size_t i = 0; i < BLOCK; ++i) matches += ids[at + i] == id;
            if (matches) break;
        }
        while (at < list.size() && ids[at] != id) ++at;
        return at;
    }

    Id to_id(int end, Id name) const { return name << bipartite_ | (end & bipartite_); }

    void grow(size_t size) {
        counts.resize(size);
        neighbours.resize(size);
    }

    const int bipartite_;
    Dictionary<Name> names_[2];
    std::unordered_map<uint64_t, int64_t> extra_;
};

}  // namespace ivm
