// A dense table over pairs of heavy slots.
#pragma once

#include "native/buffer.hpp"
#include "vector.hpp"

namespace ivm {

// The cells of one slot with every other. A `Cell` is a `Count`.
//
// Nearly all counts are small, and short cells keep twice as many in the cache. So a split cell holds a count from 0
// to 2^15 - 1 by itself. Of any other it holds the low 15 bits and is negative, and the rest has the same index in a
// second array, whose pages are otherwise never touched. In a *joined* table the two arrays interleave, so that a
// large count still lies in one cache line.
template <class Cell>
struct Cells {
    using Value = Cell::Value;

    Cell* table;
    Cell::Rest* rests;
    Line line;

    Cell& operator[](Id other) const { return table[line[other]]; }

    Value get(size_t index) const {
        const auto& stored = table[index].stored;
        if constexpr (Cell::SPLIT)
            if (stored < 0) [[unlikely]]
                return Value(rests[index]) << LOW_BITS | (stored & INT16_MAX);
        return stored;
    }

    void set(size_t index, Value value) const {
        if constexpr (Cell::SPLIT)
            if (value >> LOW_BITS) [[unlikely]] {
                rests[index] = typename Cell::Rest(value >> LOW_BITS);
                value |= INT16_MIN;
            }
        table[index].stored = decltype(Cell::stored)(value);
    }

    void add(size_t index, Value change) const {
        auto& stored = table[index].stored;
        if constexpr (Cell::SPLIT)
            if (std::make_unsigned_t<Value>(stored | (stored + change)) > INT16_MAX) [[unlikely]]
                return set(index, get(index) + change);
        stored += change;
    }

    static constexpr int LOW_BITS = 15;
};

// Cell (i, j) lies in shell max(i, j), and the shells lie end to end. So a new slot only appends, the cells
// of the first slots (the hubs) stay together, and a slot's cells with all lower slots are contiguous.
// A symmetric table stores each pair once; otherwise a shell is a row up to the diagonal and then a column.
template <class Cell>
class Table {
public:
    Table() = default;
    // Each pair has 2^spread cells side by side.
    Table(bool symmetric, unsigned spread) : halve_(symmetric), spread_(spread) {}

    // With the rest of every count.
    size_t memory_for(size_t slots) const { return size_for(slots) * (sizeof(Cell) + rest_size()); }
    // Whether the index of every cell would fit an `Id`.
    bool can_index(size_t slots) const { return size_for(slots) << Cell::SPLIT <= UINT32_MAX; }
    void resize(size_t slots) {
        cells_.resize(size_for(slots) << joined_);
        rests_.resize(joined_ ? 0 : size_for(slots) * rest_size());
    }
    // For an empty table.
    void set_joined(bool joined) { joined_ = Cell::SPLIT && joined; }

    // Row `slot`, or that column if `transposed`. The diagonal cell belongs to the row.
    Cells<Cell> cells(Id slot, bool transposed) const {
        const Id shell = slot * (slot + 1) >> halve_, row = !halve_ & !transposed, column = !halve_ & transposed;
        const Line line{slot, shell + column * (slot + 1), slot + row, row, halve_, spread_ + joined_};
        void* rests = joined_ ? static_cast<void*>(cells_.data() + (1 << spread_)) : rests_.data();
        return {cells_.data(), static_cast<Cell::Rest*>(rests), line};
    }

private:
    static constexpr size_t rest_size() {
        if constexpr (Cell::SPLIT) static_assert(sizeof(typename Cell::Rest) == sizeof(Cell));
        return Cell::SPLIT * sizeof(Cell);
    }
    size_t size_for(size_t slots) const { return slots * (slots + 1) >> halve_ << spread_; }

    Buffer<Cell> cells_;
    Bytes rests_;
    unsigned halve_ = 0, spread_ = 0, joined_ = 0;
};

}  // namespace ivm
