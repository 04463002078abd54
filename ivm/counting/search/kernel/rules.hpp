// What a ring is.
//
// Go round a cycle of edges and look at each joint between one edge and the next. In a ring the next edge *follows*
// at every joint but one, where it *wraps* from the last edge to the first. No joint does both, so a ring has one
// first edge. The exception is a *flat* ring, whose edges all tie: it follows all the way round. Without times every
// ring is flat.
#pragma once

#include <algorithm>

#include "native/basics.hpp"

namespace ivm {

using Time = int64_t;
// A number of rings or paths. It sticks at MANY instead of wrapping.
using Ways = uint64_t;

constexpr int MAX_LENGTH = 12;
constexpr Ways MANY = UINT64_MAX;

// The next edge's amount must lie between `floor` and `amount`. The caller works out the floor, so the kernel only
// compares, and serves any type that maps to int64 in order.
struct Amount {
    int64_t amount, floor;
};

// What the rules look at in an edge.
struct Terms {
    Time time;
    Amount amount;
};

// Edges that agree in all of these but the floor are copies of one.
struct Edge {
    Key source, target;
    Terms terms;
    int64_t id;
};

struct Rules {
    int min_length, max_length;
    uint64_t span;  // the most that the last edge may be later than the first
    bool ties, keeps;
    bool has_times, has_amounts, has_ids;

    bool precedes(Time earlier, Time later) const { return (earlier < later) | (ties & (earlier == later)); }
    bool spans(Time first, Time last) const { return uint64_t(last) - uint64_t(first) <= span; }

    bool follows(const Terms& edge, const Terms& next) const {
        return precedes(edge.time, next.time) &&
               (!keeps || (edge.amount.floor <= next.amount.amount && next.amount.amount <= edge.amount.amount));
    }
    bool wraps(const Terms& last, const Terms& first) const {
        if (first.time == last.time) return ties && keeps && first.amount.amount > last.amount.amount;
        return first.time < last.time && spans(first.time, last.time);
    }
};

// Sums and differences of times stop at the ends of int64.
inline Time later_by(Time time, uint64_t length) {
    Time sum;
    return __builtin_add_overflow(time, length, &sum) ? INT64_MAX : sum;
}
inline Time earlier_by(Time time, uint64_t length) { return ~later_by(~time, length); }

inline Ways capped(Unsigned128 sum) { return sum >> 64 ? MANY : Ways(sum); }
inline Ways product(Ways a, Ways b) { return capped(Unsigned128(a) * b); }

// A call that throws one of these has changed nothing.
struct Absent {  // more copies are deleted than there are
    size_t change;
};
struct Overflow {};  // a number of rings or of copies does not fit int64

}  // namespace ivm
