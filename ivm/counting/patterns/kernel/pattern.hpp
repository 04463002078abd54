// What a match is: one row for each *role*, such that the roles agree on the *slots* that they share, and all tests
// between slots hold. A row is int64 cells, and says by a mask which roles of its table it may take.
#pragma once

#include <bit>
#include <cmath>
#include <vector>

#include "texts.hpp"

namespace ivm {

using Roles = uint32_t;
constexpr size_t MAX_ROLES = 16;

struct Role {
    uint32_t table;
    std::vector<std::pair<uint32_t, uint32_t>> fills;  // a cell, and the slot that it fills
};

// Lists a table's rows by one cell, in order of another.
struct IndexSpec {
    uint32_t table, key, order;
    Roles roles;
};

enum class Kind { integer, real, text };

struct Test {
    uint32_t left, right;
    Kind kind;
    // Bits 0, 1 and 2 allow `left` to be less, equal and greater.
    uint32_t allowed;

    bool holds(int64_t a, int64_t b, const Texts& texts) const {
        if (kind == Kind::real) a = in_order(a), b = in_order(b);
        // Different texts need no look if either order will do.
        if (kind == Kind::text && a != b && (allowed ^ allowed >> 2) & 1)
            return allowed & (texts[a] < texts[b] ? 1 : 4);
        return allowed >> ((a >= b) + (a > b)) & 1;
    }

    // As in SQL, both zeros are equal, and NaN equals itself and is the greatest.
    static int64_t in_order(int64_t bits) {
        if (std::isnan(std::bit_cast<double>(bits))) return INT64_MAX;
        return bits < 0 ? INT64_MIN - bits : bits;
    }
};

// left − right ≤ most, in every match. It only narrows the part of a list that is read.
struct Gap {
    uint32_t left, right;
    int64_t most;
};

struct Pattern {
    std::vector<uint32_t> widths;  // the cells of each table's rows
    std::vector<Role> roles;
    std::vector<IndexSpec> indexes;
    std::vector<Test> tests;
    std::vector<Gap> gaps;
    std::vector<uint32_t> outputs;  // slots
    uint32_t slots;
};

}  // namespace ivm
