// The rings through one edge, by a search from both of its ends that meets in the middle.
//
// Each round adds a level to whichever half is cheaper, so the two are one edge longer together. Where their last
// levels share a vertex there may be rings of that length. Nothing here changes the graph, so each thread of a count
// has a `Search` of its own.
#pragma once

#include "paths.hpp"

namespace ivm {

class Search {
public:
    Search(const Graph& graph, const Rules& rules, Meter& meter)
        : graph_(graph),
          rules_(rules),
          meter_(meter),
          forward_(graph, rules),
          backward_(graph, rules),
          paths_(graph, rules, backward_, meter) {}

    size_t memory() const { return forward_.memory() + backward_.memory() + paths_.memory(); }

    // Calls found(length, rings) for each length that may have some.
    template <class Found>
    [[gnu::always_inline]] void run(const Pivot& pivot, Listing* listing, Found found) {
        meter_.add(1);
        if (may_close(pivot)) meet(pivot, listing, found);
    }

private:
    template <class Found>
    [[gnu::noinline]] void meet(const Pivot& pivot, Listing* listing, const Found& found) {
        forward_.start(pivot);
        backward_.start(pivot);
        paths_.start(pivot, listing);
        for (int length = 2; length <= rules_.max_length && forward_.cost() && backward_.cost(); ++length) {
            meetings_.truncate(0);
            if (forward_.cost() < backward_.cost()) expand(forward_, backward_, length);
            else expand(backward_, forward_, length);
            if (length >= rules_.min_length && meetings_.size()) found(length, count());
        }
    }

    // Most edges of a sparse stream have an end that was idle throughout their window.
    bool may_close(const Pivot& pivot) const {
        const EdgeList &out = graph_.vertices[pivot.ends.target].out, &in = graph_.vertices[pivot.ends.source].in;
        const Time earliest = pivot.is_first ? pivot.terms.time : earlier_by(pivot.terms.time, rules_.span);
        return std::min(out.latest(), in.latest()) >= earliest;
    }

    void expand(auto& half, const auto& other, int length) {
        if (length == rules_.max_length) half.template expand<true>(other, meetings_, meter_);
        else half.template expand<false>(other, meetings_, meter_);
    }

    Ways count() {
        const uint32_t nodes = backward_.nodes.size(), links = backward_.links.size();
        const uint32_t start = retrace();
        const Ways rings = start == NONE ? 0 : paths_.count(start);
        backward_.nodes.truncate(nodes);
        backward_.links.truncate(links);
        return rings;
    }

    // Carries the backward half on from the meetings to the pivot's target, along the forward half's links alone. Each
    // forward node that is reached gets a backward *twin*. What is left can be reached from one end and can reach the
    // other. Returns the node of the target, or NONE.
    uint32_t retrace() {
        uint32_t start = NONE;
        for (uint32_t index = 0; index < meetings_.size(); ++index) {
            const auto [forward, backward] = meetings_[index];
            if (!forward) start = backward;
            const Node from = backward_.nodes[backward];
            uint64_t steps = 1;
            admitted_.truncate(0);
            for (uint32_t at = forward_.nodes[forward].links; at != NONE; at = forward_.links[at].next, ++steps)
                if (const Link& link = forward_.links[at]; backward_.admits(from, link.time, link.edge))
                    admitted_.push(at);
            for (uint32_t i = admitted_.size(); i--;) {
                const Link& link = forward_.links[admitted_[i]];
                Node& parent = forward_.nodes[link.parent];
                if (parent.twin == NONE)
                    meetings_.push({link.parent, parent.twin = backward_.nodes.push({parent.vertex})});
                backward_.link(backward, from.may_wrap, parent.twin, link.time, link.edge);
            }
            meter_.add(steps);
        }
        for (uint32_t index = 0; index < meetings_.size(); ++index)
            forward_.nodes[meetings_[index].forward].twin = NONE;
        return start;
    }

    const Graph& graph_;
    const Rules& rules_;
    Meter& meter_;
    Frontier<true> forward_;
    Frontier<false> backward_;
    Paths paths_;
    Stack<Meeting> meetings_;
    Stack<uint32_t> admitted_;
};

}  // namespace ivm
