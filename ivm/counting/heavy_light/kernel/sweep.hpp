// Visits scattered memory in three passes: work out the places, ask for them all, then use them. A change waits
// mostly for memory, and this way its waits overlap.
#pragma once

#include "vector.hpp"

namespace ivm {

// `Address` maps a place to the memory that it needs; `Visit` takes entries {place, weight} and returns a sum.
template <class Width, class Address, class Visit>
class Sweep {
public:
    using Wedges = Width::Wedges;
    using Sum = Width::Sum;

    Sweep(Width, Address address, Visit visit) : address_(address), visit_(visit) {}

    void add(Entries<typename Width::Weight> ends, const Line& line, Wedges factor) {
        while (size_ + ends.size() > CAPACITY) [[unlikely]] {
            size_t room = CAPACITY - size_;
            append(ends.first(room), line, factor);
            ends = ends.subspan(room);
            finish();
        }
        append(ends, line, factor);
    }

    void ask() {
        for (size_t i = asked_; i < size_; ++i) fetch(address_(pile_[i].id));
        asked_ = size_;
    }

    Sum finish() {
        ask();
        sum_ += visit_(Entries<Wedges>(pile_, size_));
        size_ = asked_ = 0;
        return sum_;
    }

private:
    static constexpr size_t CAPACITY = 4096 / sizeof(Entry<Wedges>);

    void append(Entries<typename Width::Weight> ends, const Line& line, Wedges factor) {
        place(ends, line, factor, pile_ + size_);
        size_ += ends.size();
    }

    Address address_;
    Visit visit_;
    Sum sum_ = 0;
    size_t size_ = 0, asked_ = 0;
    Entry<Wedges> pile_[CAPACITY + OVERRUN];
};

}  // namespace ivm
