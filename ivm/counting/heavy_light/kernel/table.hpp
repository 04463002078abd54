// A dense table over pairs of heavy slots.
#pragma once

#include "native/buffer.hpp"
#include "vector.hpp"

namespace ivm {

// The cells of one slot with every other.
template <class Cell>
struct Cells {
    Cell* table;
    unsigned spread;
    Line line;

    Cell* at(Id place) const { return table + (size_t(place) << spread); }
    Cell& operator[](Id other) const { return *at(line[other]); }
};

// Cell (i, j) lies in shell max(i, j), and the shells lie end to end. So a new slot only appends, the cells
// of the first slots (the hubs) stay together, and a slot's cells with all lower slots are contiguous.
// A symmetric table stores each pair once; otherwise a shell is a row up to the diagonal and then a column.
// There are fewer than 2^16 slots, so the place of a pair fits an `Id`.
template <class Cell>
class Table {
public:
    Table() = default;
    // Each pair has 2^spread cells side by side.
    Table(bool symmetric, unsigned spread) : halve_(symmetric), spread_(spread) {}

    size_t memory_for(size_t slots) const { return size_for(slots) * sizeof(Cell); }
    void resize(size_t slots) { cells_.resize(size_for(slots)); }

    // Row `slot`, or that column if `transposed`. The diagonal cell belongs to the row.
    Cells<Cell> cells(Id slot, bool transposed) const {
        const Id shell = slot * (slot + 1) >> halve_, row = !halve_ & !transposed, column = !halve_ & transposed;
        return {cells_.data(), spread_, {slot, shell + column * (slot + 1), slot + row, row, halve_}};
    }

private:
    size_t size_for(size_t slots) const { return slots * (slots + 1) >> halve_ << spread_; }

    Buffer<Cell> cells_;
    unsigned halve_ = 0, spread_ = 0;
};

}  // namespace ivm
