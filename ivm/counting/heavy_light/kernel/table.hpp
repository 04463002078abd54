// A dense table over pairs of heavy slots.
#pragma once

#include "buffer.hpp"
#include "numbers.hpp"

namespace ivm {

// Cell (i, j) lies in shell max(i, j), and the shells lie end to end. So a new slot only appends, the cells
// of the first slots (the hubs) stay together, and a slot's cells with all lower slots are contiguous.
// A symmetric table stores each pair once; otherwise a shell is a row up to the diagonal and then a column.
template <class Cell>
class Table {
public:
    // The cells of one slot with every other.
    struct Line {
        Cell* cells;
        size_t slot;
        size_t row;     // where the cells with lower slots start
        size_t owned;   // how many of them there are
        size_t column;  // 1 if the cells with higher slots lie in the second half of their shells
        unsigned halve, spread;

        Cell& operator[](size_t other) const {
            size_t outer = (other * (other + 1) >> halve) + column * (other + 1) + slot;
            return cells[(other < owned ? row + other : outer) << spread];
        }
        Cell& lower(size_t other) const { return cells[(row + other) << spread]; }
    };

    Table() = default;
    // A doubled table has two cells side by side for each pair.
    Table(bool symmetric, bool doubled) : halve_(symmetric), spread_(doubled) {}

    size_t memory() const { return cells_.memory(); }
    size_t memory_for(size_t slots) const { return size_for(slots) * sizeof(Cell); }
    void resize(size_t slots) { cells_.resize(size_for(slots)); }

    // Row `slot`, or that column if `transposed`. The diagonal cell belongs to the row.
    Line line(size_t slot, bool transposed) const {
        size_t shell = slot * (slot + 1) >> halve_;
        if (halve_) return {cells_.data(), slot, shell, slot, 0, halve_, spread_};
        if (transposed) return {cells_.data(), slot, shell + slot + 1, slot, 0, halve_, spread_};
        return {cells_.data(), slot, shell, slot + 1, 1, halve_, spread_};
    }

private:
    size_t size_for(size_t slots) const { return slots * (slots + 1) >> halve_ << spread_; }

    Buffer<Cell> cells_;
    unsigned halve_ = 0, spread_ = 0;
};

}  // namespace ivm
