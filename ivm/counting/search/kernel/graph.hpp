// The edges that a finder holds: for each vertex, those out and those in, by time.
#pragma once

#include <compare>
#include <functional>
#include <vector>

#include "edge_list.hpp"
#include "native/dictionary.hpp"

namespace ivm {

struct Vertex {
    Key key;
    Id next;
    EdgeList out, in;
};

struct Ends {
    Id source, target;
};

class Graph {
public:
    explicit Graph(const Rules& rules) : rules_(rules) {}
    Graph(const Graph&) = delete;
    ~Graph() {
        for (Id id = 1; id < vertices.end(); ++id) vertices[id].out.clear(), vertices[id].in.clear();
    }

    Dictionary<Vertex> vertices;
    // No edge is later.
    Time newest = INT64_MIN;

    size_t edges() const { return edges_; }
    int64_t copies(Id edge) const { return extra_[edge] + 1; }
    Amount amount(Id edge) const { return rules_.has_amounts ? amounts_[edge] : Amount{}; }
    int64_t id(Id edge) const { return rules_.has_ids ? ids_[edge] : 0; }
    // By edge. A place that is free holds zeros.
    Buffer<Amount>& amounts() { return amounts_; }

    Edge edge(Id source, const Entry& entry) const {
        return {vertices[source].key, vertices[entry.other].key, {entry.time, amount(entry.edge)}, id(entry.edge)};
    }
    Ends find(const Edge& edge) const { return {vertices.find(edge.source), vertices.find(edge.target)}; }

    size_t memory() const {
        size_t bytes = vertices.memory() + extra_.memory() + amounts_.memory() + ids_.memory() +
                       oldest_.capacity() * sizeof(Oldest);
        for (Id id = 1; id < vertices.end(); ++id) bytes += vertices[id].out.memory() + vertices[id].in.memory();
        return bytes;
    }

    // The edge is no loop. `guess` may be the ids of its ends. After `bad_alloc` the graph can only be destroyed.
    [[gnu::always_inline]] Ends insert(const Edge& edge, int64_t copies, Ends guess) {
        const Ends ends{intern(edge.source, guess.source), intern(edge.target, guess.target)};
        EdgeList &out = vertices[ends.source].out, &in = vertices[ends.target].in;
        const Time time = edge.terms.time;
        Id number;
        if (time > out.latest()) {
            if (!oldest_.empty() && out.empty()) note_oldest(time, ends.source);
            out.append(time, ends.target, number = add_record(edge, copies));
        } else if (!(number = insert_late(ends, edge, copies))) {
            return ends;
        }
        if (time > in.latest()) in.append(time, ends.source, number);
        else in.insert(locate(in, ends.source, edge), {time, ends.source, number});
        newest = std::max(newest, time);
        return ends;
    }

    // Returns false, and does nothing, if there are fewer copies. An end that loses its last edge is forgotten, and
    // its id has empty lists until the next insert.
    bool erase(Ends ends, const Edge& edge, uint64_t copies) noexcept {
        EdgeList &out = vertices[ends.source].out, &in = vertices[ends.target].in;
        const auto place = locate(out, ends.target, edge);
        if (!place.found || uint64_t(this->copies(place.found->edge)) < copies) return false;
        const Id number = place.found->edge;
        if ((extra_[number] -= int64_t(copies)) >= 0) return true;
        out.erase(place);
        in.erase(locate(in, ends.source, edge));
        if (rules_.has_amounts) amounts_[number] = {};
        extra_[number] = std::exchange(free_, number);
        --edges_;
        for (Id id : {ends.source, ends.target})
            if (vertices[id].out.empty() && vertices[id].in.empty()) vertices.hide(id), vertices.recycle(id);
        return true;
    }

    // A vertex whose first edge out is older than `before`, if there is one.
    Id older_than(Time before) {
        if (oldest_.empty()) find_oldest();
        while (!oldest_.empty() && oldest_[0].first < before) {
            const Id id = oldest_[0].second;
            const EdgeList& out = vertices[id].out;
            if (!out.empty() && out.front().time < before) return id;
            std::ranges::pop_heap(oldest_, std::greater{});
            oldest_.pop_back();
            if (!out.empty()) note_oldest(out.front().time, id);
            if (oldest_.empty()) find_oldest();
        }
        return NO_VERTEX;
    }

private:
    using Oldest = std::pair<Time, Id>;

    // An id that is free has key 0.
    Id intern(Key key, Id guess) { return vertices[guess].key == key && key ? guess : intern(key); }
    [[gnu::noinline]] Id intern(Key key) {
        const Id id = vertices.find(key);
        return id ? id : vertices.add(key);
    }

    // Adds an edge to its source's list and returns its number, or adds to its copies and returns 0.
    [[gnu::noinline]] Id insert_late(Ends ends, const Edge& edge, int64_t copies) {
        EdgeList& out = vertices[ends.source].out;
        const auto place = locate(out, ends.target, edge);
        if (place.found) {
            if (copies > INT64_MAX - this->copies(place.found->edge)) throw Overflow{};
            extra_[place.found->edge] += copies;
            return 0;
        }
        const Id number = add_record(edge, copies);
        out.insert(place, {edge.terms.time, ends.target, number});
        if (place.is_first() && !oldest_.empty()) note_oldest(edge.terms.time, ends.source);
        return number;
    }

    // A list is in order of time, far end, amount and id.
    [[gnu::noinline, gnu::flatten]] EdgeList::Place locate(const EdgeList& list, Id other, const Edge& edge) const {
        return list.find([&](const Entry& entry) {
            if (entry.time != edge.terms.time) return entry.time <=> edge.terms.time;
            if (entry.other != other) return entry.other <=> other;
            return std::pair{amount(entry.edge).amount, id(entry.edge)} <=>
                   std::pair{edge.terms.amount.amount, edge.id};
        });
    }

    [[gnu::noinline]] void grow_records() {
        const size_t size = extra_.size() + std::min<size_t>(extra_.size(), 4096);
        if (size > EDGE_LIMIT) throw std::bad_alloc();
        extra_.resize(size);
        if (rules_.has_amounts) amounts_.resize(size);
        if (rules_.has_ids) ids_.resize(size);
    }

    [[gnu::always_inline]] Id add_record(const Edge& edge, int64_t copies) {
        const bool is_reused = free_;
        const Id number = is_reused ? std::exchange(free_, Id(extra_[free_])) : Id(edges_ + 1);
        if (number == extra_.size()) grow_records();
        if (is_reused || copies > 1) extra_[number] = copies - 1;
        if (rules_.has_amounts) amounts_[number] = edge.terms.amount;
        if (rules_.has_ids) ids_[number] = edge.id;
        ++edges_;
        return number;
    }

    void find_oldest() {
        std::vector<Oldest> all;
        for (Id id = 1; id < vertices.end(); ++id)
            if (!vertices[id].out.empty()) all.emplace_back(vertices[id].out.front().time, id);
        std::ranges::make_heap(all, std::greater{});
        oldest_ = std::move(all);
    }

    void note_oldest(Time time, Id id) {
        if (oldest_.size() > 2 * size_t(vertices.end())) return oldest_.clear();  // most are stale
        oldest_.emplace_back(time, id);
        std::ranges::push_heap(oldest_, std::greater{});
    }

    const Rules& rules_;
    // By edge: its copies beyond the first, so that most streams never touch these pages. A free place holds the next.
    Buffer<int64_t> extra_{1};
    Buffer<Amount> amounts_;
    Buffer<int64_t> ids_;
    Id free_ = 0;
    size_t edges_ = 0;
    // A heap that has, for each vertex with edges out, a time no later than its first. Empty until expiry needs it.
    std::vector<Oldest> oldest_;
};

}  // namespace ivm
