// Visits scattered memory: works out all the places first, then asks for each a little before using it. A change
// waits mostly for memory, and this way its waits overlap.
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

    // Asks for the first places. The processor can wait for only so many at once.
    void ask() { ask_until(AHEAD); }

    Sum finish() {
        size_t done = 0;
        for (; done + AHEAD + STRIDE <= size_; done += STRIDE) {
            ask_until(done + AHEAD + STRIDE);
            sum_ += visit_(Entries<Wedges>(pile_ + done, STRIDE));
        }
        ask_until(size_);
        sum_ += visit_(Entries<Wedges>(pile_ + done, size_ - done));
        size_ = asked_ = 0;
        return sum_;
    }

private:
    static constexpr size_t CAPACITY = 4096 / sizeof(Entry<Wedges>);
    static constexpr size_t AHEAD = 32, STRIDE = 8;

    void ask_until(size_t end) {
        size_t i = asked_;
        for (end = std::min(end, size_); i < end; ++i) fetch(address_(pile_[i].id));
        asked_ = i;
    }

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
