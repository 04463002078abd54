// One half of a search: the paths that lead away from one end of the changed edge, the *pivot*, a level at a time.
//
// A level has a node for each vertex that is that many edges away, however many paths reach it. The node's label
// says which edges may come next on some such path, and its links lead back to the level before. Labels only prune:
// they admit every edge of a ring and some more, and `Paths` applies the rules themselves.
//
// Going backward is going forward with time reversed, so labels hold `oriented` times. A path first takes *near*
// edges, which are later than the pivot, then wraps, and then takes *far* ones, which are earlier.
#pragma once

#include "graph.hpp"
#include "native/meter.hpp"
#include "stack.hpp"

namespace ivm {

struct Pivot {
    Ends ends;
    Terms terms;
    int64_t id;
    // Only the rings that start with this edge. A flat ring starts at its least vertex id.
    bool is_first;
};

constexpr uint32_t NONE = UINT32_MAX;

struct Node {
    Id vertex;
    uint32_t links = NONE;
    Time near = INT64_MAX, far = INT64_MAX;     // the earliest next edge of each kind
    int64_t low = INT64_MAX, high = INT64_MIN;  // with `keeps`: the amounts that the next edge must meet
    bool may_wrap = false;
    uint32_t twin = NONE;                      // see `Search::retrace`
    uint32_t bundles = NONE, bundles_end = 0;  // see `Paths::bundle`
};

// A node's links to one parent are adjacent in its chain, and in order of time.
struct Link {
    Time time;
    Id edge;
    uint32_t parent, next;
};

// The nodes of one vertex in the last levels of both halves.
struct Meeting {
    uint32_t forward, backward;
};

template <bool FORWARD>
class Frontier {
public:
    Frontier(const Graph& graph, const Rules& rules) : graph_(graph), rules_(rules) {}

    Stack<Node> nodes;  // node 0 is the root
    Stack<Link> links;

    size_t memory() const { return nodes.memory() + links.memory() + gathered_.memory() + marks_.memory(); }
    // About how many steps the next level takes. Zero if there is none.
    size_t cost() const { return cost_; }

    void start(const Pivot& pivot) {
        if (marks_.size() < graph_.vertices.end()) marks_.resize(graph_.vertices.end() + graph_.vertices.end() / 8);
        if (stamp_ >= uint32_t{1} << 31) std::ranges::fill(marks_, 0), stamp_ = 1;
        base_ = stamp_;
        root_ = FORWARD ? pivot.ends.target : pivot.ends.source;
        goal_ = FORWARD ? pivot.ends.source : pivot.ends.target;
        least_ = pivot.is_first && !rules_.span && !rules_.keeps ? pivot.ends.source : 0;
        amount_ = pivot.terms.amount.amount;

        const Time now = pivot.terms.time;
        const Time low = pivot.is_first ? now : earlier_by(now, rules_.span);
        const Time high = std::max(now, std::min(later_by(now, rules_.span), graph_.newest));
        now_ = oriented(now);
        first_ = oriented(FORWARD ? low : high);
        last_ = oriented(FORWARD ? high : low);

        nodes.truncate(0);
        links.truncate(0);
        level_ = 0;
        marks_[root_] = base_ + nodes.push({root_});
        ++stamp_;
        pass(nodes[0], true, now_, pivot.terms.amount);
        cost_ = list(root_).rough_size();
    }

    // The node of a vertex in the last level, or NONE.
    uint32_t at(Id vertex) const { return marks_[vertex] >= base_ + level_ ? marks_[vertex] - base_ : NONE; }

    // Adds a level, and lists where it meets the other half's. The `LAST` level has only those nodes.
    template <bool LAST>
    void expand(const Frontier<!FORWARD>& other, Stack<Meeting>& meetings, Meter& meter) {
        // Edges are gathered before they are followed, so that the cache misses at their far ends overlap.
        constexpr uint32_t ENOUGH = 64;
        uint32_t parent = std::exchange(level_, nodes.size());
        cost_ = 0;
        while (parent < level_) {
            gathered_.truncate(0);
            for (; parent < level_ && gathered_.size() < ENOUGH; ++parent) {
                if (nodes[parent].vertex == goal_) continue;
                uint64_t steps = 1;
                scan(nodes[parent], [&](const Entry& entry) {
                    ++steps;
                    if (LAST && other.at(entry.other) == NONE) return;
                    if (!LAST) fetch(&list(entry.other));
                    gathered_.push({entry, parent});
                });
                meter.add(steps);
            }
            for (uint32_t i = 0; i < gathered_.size(); ++i) follow<LAST>(gathered_[i], other, meetings);
        }
    }

    // Whether an edge inside the pivot's window may come next after a node.
    bool admits(const Node& node, Time time, Id edge) const {
        return oriented(time) >= (oriented(time) > now_ ? node.near : node.far) && admits_amount(node, time, edge);
    }

    // Records an edge that the parent admits. Those of one parent come latest first.
    void link(uint32_t parent, bool may_wrap, uint32_t child, Time time, Id edge) {
        Node& node = nodes[child];
        node.links = links.push({time, edge, parent, node.links});
        const Time moment = oriented(time);
        pass(node, moment > now_ || (moment == now_ && may_wrap), moment,
             rules_.keeps ? graph_.amount(edge) : Amount{});
    }

private:
    static constexpr size_t VISIT_COST = 4;

    struct Gathered {
        Entry entry;
        uint32_t parent;
    };

    template <bool LAST>
    void follow(const Gathered& gathered, const Frontier<!FORWARD>& other, Stack<Meeting>& meetings) {
        const auto [time, vertex, edge] = gathered.entry;
        const Node& parent = nodes[gathered.parent];
        const bool may_wrap = parent.may_wrap, goes_on = !LAST && vertex != goal_;
        const EdgeList& onward = list(vertex);
        // The next edge is inside the window. Going forward after a far edge, it is also no earlier than that.
        const Time earliest = !FORWARD ? ~last_ : may_wrap && time >= now_ ? first_ : time;
        if (goes_on ? onward.latest() < earliest : other.at(vertex) == NONE) return;
        if (vertex == root_ || vertex < least_ || !admits_amount(parent, time, edge)) return;
        uint32_t child = at(vertex);
        if (child == NONE) {
            marks_[vertex] = base_ + (child = nodes.push({vertex}));
            ++stamp_;
            if (goes_on) fetch(onward.tail()), cost_ += onward.rough_size() + VISIT_COST;
            if (const uint32_t met = other.at(vertex); met != NONE)
                meetings.push(FORWARD ? Meeting{child, met} : Meeting{met, child});
        }
        link(gathered.parent, may_wrap, child, time, edge);
    }

    static Time oriented(Time time) { return FORWARD ? time : ~time; }

    const EdgeList& list(Id vertex) const { return FORWARD ? graph_.vertices[vertex].out : graph_.vertices[vertex].in; }

    // Widens a node's label for a path that arrives by this edge.
    void pass(Node& node, bool is_near, Time moment, Amount amount) const {
        const Time next = later_by(moment, !rules_.ties);
        if (is_near) node.near = std::min(node.near, next), node.may_wrap = true;
        node.far = std::min(node.far, is_near ? earlier_by(moment, rules_.span) : next);
        if (!rules_.keeps) return;
        node.low = std::min(node.low, FORWARD ? amount.floor : amount.amount);
        node.high = std::max(node.high, amount.amount);
    }

    // Amounts never rise along a ring, so even the edge after the wrap is bounded, by the pivot's.
    bool admits_amount(const Node& node, Time time, Id edge) const {
        if (!rules_.keeps) return true;
        const auto [amount, floor] = graph_.amount(edge);
        if (amount >= node.low && (FORWARD ? amount : floor) <= node.high) return true;
        return node.may_wrap && oriented(time) <= now_ && (FORWARD ? amount >= amount_ : amount <= amount_);
    }

    // Calls visit(entry) for the edges whose times a node admits, latest first. One that ties with the pivot is far.
    template <class Visit>
    [[gnu::always_inline]] void scan(const Node& node, Visit visit) const {
        const EdgeList& edges = list(node.vertex);
        for (const bool is_near : {FORWARD, !FORWARD}) {
            if (is_near ? !node.may_wrap || last_ == now_ : !rules_.ties && first_ == now_) continue;
            const Time from = is_near ? std::max(node.near, now_ + 1) : std::max(node.far, first_);
            const Time to = is_near ? last_ : now_ - !rules_.ties;
            edges.scan(oriented(FORWARD ? from : to), oriented(FORWARD ? to : from), visit);
        }
    }

    const Graph& graph_;
    const Rules& rules_;
    Id root_ = 0, goal_ = 0, least_ = 0;
    int64_t amount_ = 0;
    Time first_ = 0, now_ = 0, last_ = 0;  // the window and the pivot's time, oriented
    uint32_t level_ = 0;                   // the first node of the last level
    size_t cost_ = 0;
    Stack<Gathered> gathered_;
    // By vertex: `base_` plus its latest node. Marks only rise, so nothing is cleared between searches.
    Buffer<uint32_t> marks_;
    uint32_t base_ = 1, stamp_ = 1;
};

}  // namespace ivm
