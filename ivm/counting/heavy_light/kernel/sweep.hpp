// Visits scattered memory: works out all the places first, then asks for each a little before using it. A change
// waits mostly for memory, and this way its waits overlap.
#pragma once

#include "vector.hpp"

namespace ivm {

// How many places are asked for and not yet used. The processor can wait for only so many at once.
constexpr size_t SWEEP_AHEAD = 32;

// `Address` maps a place to the memory that it needs. `Visit` takes entries {place, weight}, of which the first
// SWEEP_AHEAD have been asked for, and returns a sum.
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
        const size_t end = std::min(SWEEP_AHEAD, size_);
        for (size_t i = std::exchange(asked_, end); i < end; ++i) fetch(address_(pile_[i].id));
    }

    Sum finish() {
        if (!size_) return sum_;
        ask();
        asked_ = 0;
        return sum_ += visit_(Entries<Wedges>(pile_, std::exchange(size_, 0)));
    }

private:
    static constexpr size_t CAPACITY = 8192 / sizeof(Entry<Wedges>);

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

// Σ term(place, weight), as the `Visit` of a table. A function of its own, so that its loops have all the registers.
template <class Sum, class Cell, class Wedges, class Term>
[[gnu::noinline]] Sum sum_cells(const Cell* table, Entries<Wedges> ends, const Term term) {
    Sum sum = 0;
    const Entry<Wedges>*next = ends.data(), *const end = next + ends.size();
    for (const auto* stop = end - std::min(SWEEP_AHEAD, ends.size()); next < stop; ++next) {
        fetch(table + next[SWEEP_AHEAD].id);
        sum += term(next->id, next->weight);
    }
    for (; next < end; ++next) sum += term(next->id, next->weight);
    return sum;
}

}  // namespace ivm
