// Counts the rings in what the two halves of a search have left, and lists them if asked.
//
// It walks the paths through different vertices from the pivot's target to its source. The parallel edges of a hop are
// one *bundle*, and are never tried one by one: each gets the number of ways to arrive by it,
//
//     ways(f) = copies(f) · Σ ways(e), over the edges e of the bundle before that f may come after,
//
// kept apart for the paths that have wrapped and those that have not. Bundles are in order of time, so the sums are
// running sums, and a hop costs the sizes of its two bundles. With `keeps` it costs their product.
#pragma once

#include "listing.hpp"

namespace ivm {

class Paths {
public:
    Paths(const Graph& graph, const Rules& rules, Frontier<false>& backward, Meter& meter)
        : graph_(graph), rules_(rules), backward_(backward), meter_(meter) {}

    size_t memory() const {
        return bundles_.memory() + members_.memory() + arrivals_[0].memory() + arrivals_[1].memory();
    }

    void start(const Pivot& pivot, Listing* listing) {
        pivot_ = pivot;
        listing_ = listing;
        bundles_.truncate(0);
        members_.truncate(0);
    }

    // The rings along the backward links from a node of the pivot's target.
    Ways count(uint32_t node) {
        for (auto& stack : arrivals_) stack.truncate(0);
        arrivals_[UNWRAPPED].push({pivot_.terms, 1, 0});
        ends_[1] = {1, 0};
        vertices_[0] = pivot_.ends.source;
        vertices_[1] = pivot_.ends.target;
        total_ = 0;
        walk(node, 1);
        return total_;
    }

private:
    static constexpr int UNWRAPPED = 0, WRAPPED = 1, FLAT = -1;

    // In `members_`, `ways` is the edge's copies.
    struct Arrival {
        Terms terms;
        Ways ways;
        Id edge;
    };
    struct Bundle {
        Id vertex;
        uint32_t node, begin, end;
    };

    std::span<const Arrival> arrivals(int state, int hop) const {
        return {arrivals_[state].data() + ends_[hop][state], ends_[hop + 1][state] - ends_[hop][state]};
    }

    // Gathers a node's links into bundles, on its first visit.
    void bundle(Node& node) {
        node.bundles = bundles_.size();
        for (uint32_t at = node.links, parent = NONE; at != NONE; at = backward_.links[at].next) {
            const Link& link = backward_.links[at];
            if (link.parent != std::exchange(parent, link.parent))
                bundles_.push({backward_.nodes[link.parent].vertex, link.parent, members_.size(), 0});
            members_.push({{link.time, graph_.amount(link.edge)}, Ways(graph_.copies(link.edge)), link.edge});
            bundles_[bundles_.size() - 1].end = members_.size();
        }
        node.bundles_end = bundles_.size();
    }

    // Hop 0 is the pivot, and hop i leaves vertices_[i].
    void walk(uint32_t from, int hop) {
        Node& node = backward_.nodes[from];
        if (node.bundles == NONE) bundle(node);
        meter_.add(node.bundles_end - node.bundles);
        for (uint32_t index = node.bundles; index < node.bundles_end; ++index) {
            const Bundle next = bundles_[index];
            bool is_repeated = false;
            for (int i = 2; i < hop; ++i) is_repeated |= vertices_[i] == next.vertex;
            if (is_repeated || !cross(next, hop)) continue;
            vertices_[hop + 1] = next.vertex;
            if (next.node) walk(next.node, hop + 1);
            else close(hop + 1);
        }
    }

    // Works out the arrivals of a hop. False if there are none.
    bool cross(const Bundle& bundle, int hop) {
        for (int state : {UNWRAPPED, WRAPPED}) {
            arrivals_[state].truncate(ends_[hop][state]);
            arrivals_[state].reserve(bundle.end - bundle.begin);
        }
        const std::span<const Arrival> members(&members_[bundle.begin], bundle.end - bundle.begin);
        const auto unwrapped = arrivals(UNWRAPPED, hop - 1), wrapped = arrivals(WRAPPED, hop - 1);
        if (rules_.keeps) cross_by_pairs(members, unwrapped, wrapped);
        else cross_by_sums(members, unwrapped, wrapped);
        ends_[hop + 1] = {arrivals_[UNWRAPPED].size(), arrivals_[WRAPPED].size()};
        return ends_[hop + 1] != ends_[hop];
    }

    using Arrivals = std::span<const Arrival>;

    void cross_by_sums(Arrivals members, Arrivals unwrapped, Arrivals wrapped) {
        meter_.add(members.size() + unwrapped.size() + wrapped.size());
        Unsigned128 before[2] = {}, in_span = 0;
        size_t passed[2] = {}, spanned = 0, too_early = 0;
        for (const Arrival& member : members) {
            const Time time = member.terms.time;
            for (size_t& i = passed[WRAPPED]; i < wrapped.size() && rules_.precedes(wrapped[i].terms.time, time); ++i)
                before[WRAPPED] += wrapped[i].ways;
            if (!unwrapped.empty()) {
                for (size_t& i = passed[UNWRAPPED];
                     i < unwrapped.size() && rules_.precedes(unwrapped[i].terms.time, time); ++i)
                    before[UNWRAPPED] += unwrapped[i].ways;
                const Time latest = later_by(time, rules_.span);
                while (spanned < unwrapped.size() && unwrapped[spanned].terms.time <= latest)
                    in_span += unwrapped[spanned++].ways;
                while (too_early < spanned && unwrapped[too_early].terms.time <= time)
                    in_span -= unwrapped[too_early++].ways;
            }
            arrive(member, before[UNWRAPPED], before[WRAPPED] + in_span);
        }
    }

    void cross_by_pairs(Arrivals members, Arrivals unwrapped, Arrivals wrapped) {
        for (const Arrival& member : members) {
            meter_.add(1 + unwrapped.size() + wrapped.size());
            const auto [staying, wrapping] = ways_into(member.terms, unwrapped, wrapped);
            arrive(member, staying, wrapping);
        }
    }

    // By state.
    std::array<Unsigned128, 2> ways_into(const Terms& next, Arrivals unwrapped, Arrivals wrapped) const {
        std::array<Unsigned128, 2> sums{};
        for (const Arrival& arrival : unwrapped) {
            if (rules_.follows(arrival.terms, next)) sums[UNWRAPPED] += arrival.ways;
            if (rules_.wraps(arrival.terms, next)) sums[WRAPPED] += arrival.ways;
        }
        for (const Arrival& arrival : wrapped)
            if (rules_.follows(arrival.terms, next)) sums[WRAPPED] += arrival.ways;
        return sums;
    }

    void arrive(const Arrival& member, Unsigned128 unwrapped, Unsigned128 wrapped) {
        if (unwrapped) arrivals_[UNWRAPPED].push({member.terms, product(capped(unwrapped), member.ways), member.edge});
        if (wrapped && !pivot_.is_first && rules_.precedes(member.terms.time, pivot_.terms.time))
            arrivals_[WRAPPED].push({member.terms, product(capped(wrapped), member.ways), member.edge});
    }

    // The last joint leads back to the pivot.
    void close(int length) {
        auto [flat, others] = ways_into(pivot_.terms, arrivals(UNWRAPPED, length - 1), arrivals(WRAPPED, length - 1));
        if (flat && pivot_.is_first && *std::min_element(&vertices_[0], &vertices_[length]) != vertices_[0]) flat = 0;
        total_ = capped(total_ + flat + others);
        if (!listing_ || !(flat | others)) return;
        length_ = length;
        for (int i = 0; i < length; ++i) hops_[i].vertex = graph_.vertices[vertices_[i]].key;
        hops_[0] = {hops_[0].vertex, pivot_.terms.time, pivot_.terms.amount.amount, pivot_.id};
        if (others) list(length - 1, pivot_.terms, WRAPPED, FLAT, 1);
        if (!flat) return;
        const auto least = std::ranges::min_element(hops_.begin(), hops_.begin() + length, {}, &Listing::Hop::vertex);
        list(length - 1, pivot_.terms, UNWRAPPED, int(least - hops_.begin()), 1);
    }

    // Picks an edge for this hop and each before it, given the next edge and the state in which that is reached.
    // Every arrival has a way, so no choice is a dead end. `first` is where the ring starts, once that is known.
    void list(int hop, const Terms& next, int state, int first, Ways copies) {
        auto choose = [&](const Arrival& arrival, int its_state, int start) {
            if (!hop) return listing_->add(hops_, length_, start, copies);
            hops_[hop] = {hops_[hop].vertex, arrival.terms.time, arrival.terms.amount.amount, graph_.id(arrival.edge)};
            list(hop - 1, arrival.terms, its_state, start, product(copies, graph_.copies(arrival.edge)));
        };
        uint64_t steps = 1;
        for (const Arrival& arrival : arrivals(state, hop)) {
            if (arrival.terms.time > next.time) break;
            ++steps;
            if (rules_.follows(arrival.terms, next)) choose(arrival, state, first);
        }
        if (state == WRAPPED) {
            for (const Arrival& arrival : arrivals(UNWRAPPED, hop)) {
                ++steps;
                if (rules_.wraps(arrival.terms, next)) choose(arrival, UNWRAPPED, hop + 1 == length_ ? 0 : hop + 1);
            }
        }
        meter_.add(steps);
    }

    const Graph& graph_;
    const Rules& rules_;
    Frontier<false>& backward_;
    Meter& meter_;
    Pivot pivot_{};
    Listing* listing_ = nullptr;

    Stack<Bundle> bundles_;
    Stack<Arrival> members_;
    // By state. Those of hop i lie from ends_[i] to ends_[i + 1], in order of time.
    Stack<Arrival> arrivals_[2];
    std::array<std::array<uint32_t, 2>, MAX_LENGTH + 1> ends_{};
    std::array<Id, MAX_LENGTH + 1> vertices_{};
    Ways total_ = 0;

    std::array<Listing::Hop, MAX_LENGTH> hops_{};
    int length_ = 0;
};

}  // namespace ivm
