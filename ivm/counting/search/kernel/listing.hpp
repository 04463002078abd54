// Rings on their way out, as columns, in pieces of bounded size.
#pragma once

#include <array>

#include "frontier.hpp"
#include "native/outbox.hpp"

namespace ivm {

struct Piece {
    // For each ring: the change that made or broke it, how many copies, and where its values end.
    Stack<int64_t> change, diff;
    Stack<int32_t> ends;
    // For each edge, in ring order. Those that the rules lack stay empty.
    Stack<int64_t> vertices, times, amounts, ids;

    Parcel parcel() const {
        return {bytes_of(change), bytes_of(diff),    bytes_of(ends), bytes_of(vertices),
                bytes_of(times),  bytes_of(amounts), bytes_of(ids)};
    }
};

class Listing {
public:
    using Sink = std::function<void(const Piece&)>;

    // One edge of a ring, and the vertex that it leaves.
    struct Hop {
        Key vertex;
        Time time;
        int64_t amount, id;
    };

    Listing(const Rules& rules, size_t piece_values, Sink sink)
        : rules_(rules), piece_values_(piece_values), sink_(std::move(sink)) {}

    void start_change(size_t change, int64_t weight) { change_ = change, weight_ = weight; }

    // `first` is the hop that the ring starts with.
    void add(const std::array<Hop, MAX_LENGTH>& hops, int length, int first, Ways copies) {
        int64_t diff;
        if (__builtin_mul_overflow(copies, weight_, &diff)) throw Overflow{};
        for (int i = 0, at = first; i < length; ++i, at = at + 1 == length ? 0 : at + 1) {
            piece_.vertices.push(hops[at].vertex);
            if (rules_.has_times) piece_.times.push(hops[at].time);
            if (rules_.has_amounts) piece_.amounts.push(hops[at].amount);
            if (rules_.has_ids) piece_.ids.push(hops[at].id);
        }
        piece_.change.push(int64_t(change_));
        piece_.diff.push(diff);
        piece_.ends.push(int32_t(piece_.vertices.size()));
        if (piece_.vertices.size() + MAX_LENGTH > piece_values_) flush();
    }

    void flush() {
        if (!piece_.ends.size()) return;
        sink_(piece_);
        piece_.ends.truncate(0);
        for (auto* column :
             {&piece_.change, &piece_.diff, &piece_.vertices, &piece_.times, &piece_.amounts, &piece_.ids})
            column->truncate(0);
    }

private:
    const Rules& rules_;
    const size_t piece_values_;
    const Sink sink_;
    Piece piece_;
    size_t change_ = 0;
    int64_t weight_ = 0;
};

}  // namespace ivm
