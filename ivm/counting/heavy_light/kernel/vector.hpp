// The loops over neighbours that have vector forms. The processor's best form is picked at run time.
//
// Most lists are short, so the gain is less the width than the masks: a list of up to eight entries takes no
// branch that depends on its length.
#pragma once

#include <span>
#include <type_traits>
#include <vector>

#include "numbers.hpp"

namespace ivm {

template <class Weight>
struct Entry {
    Id id;
    Weight weight;
};

template <class Weight>
using Entries = std::span<const Entry<Weight>>;

// As many ids as one vector holds. None is 0.
using Few = std::array<Id, 8>;

// Where a table keeps the cells of one slot with every other; see `Table`. By default each id stays as it is.
struct Line {
    uint32_t slot = 0;
    uint32_t row = 0;             // where the cells with lower slots start
    uint32_t owned = UINT32_MAX;  // how many of them there are
    uint32_t column = 0;          // 1 if the cells with higher slots lie in the second half of their shells
    uint32_t halve = 0;           // 1 if a shell has only one half
    uint32_t spread = 0;          // each pair has 2^spread cells side by side

    Id in_row(Id other) const { return (row + other) << spread; }
    Id operator[](Id other) const {
        return other < owned ? in_row(other) : (((other + column) * (other + 1) >> halve) + slot) << spread;
    }
};

// Where an id starts its search in a hash table. The result depends on the capacity in no simple way, or moving
// one table's entries to another in order would fill it in one long run.
inline size_t home(Id id, size_t capacity) {
    uint64_t bits = (id + (uint64_t(capacity) << 20)) * 0x9E3779B97F4A7C15;
    return size_t(((bits ^ bits >> 32) * 0xD6E8FEB86659FD93 >> 32) * capacity >> 32);
}

// Where `id` is in a table with linear probing, or the gap where it would go.
template <class Weight>
size_t locate(Entries<Weight> table, Id id) {
    size_t index = home(id, table.size());
    while (table[index].id && table[index].id != id) index = index + 1 == table.size() ? 0 : index + 1;
    return index;
}

namespace portable {

// The index of the entry for `id`, or the number of entries.
template <class Weight>
size_t position(Entries<Weight> entries, Id id) {
    size_t index = 0;
    while (index < entries.size() && entries[index].id != id) ++index;
    return index;
}

template <class Weight>
bool lists_any(Entries<Weight> entries, const Few& few) {
    unsigned hits = 0;
    for (const auto& entry : entries)
        for (Id id : few) hits |= entry.id == id;
    return hits;
}

// Σ weight · marks[id]
template <class Sum, class Weight, class Mark>
Sum dot(Entries<Weight> entries, const Mark* marks) {
    Sum sum = 0;
    for (const auto& [id, weight] : entries)
        if (sizeof(Sum) == sizeof(int64_t) || marks[id] != Mark(0)) sum += Sum(weight) * marks[id];
    return sum;
}

// out[i] = {line[id], weight · factor}
template <class Weight, class Product>
void place(Entries<Weight> entries, const Line& line, Product factor, Entry<Product>* out) {
    for (const auto& [id, weight] : entries) *out++ = {line[id], factor * weight};
}

// Σ weight · the weight that a hash table holds for id
template <class Sum, class Product, class Weight>
Sum probe(Entries<Product> entries, Entries<Weight> table) {
    Sum sum = 0;
    for (const auto& [id, weight] : entries)
        if (Weight found = table[locate(table, id)].weight) sum += Sum(found) * weight;
    return sum;
}

}  // namespace portable

// The same functions for 32-bit weights.
struct VectorUnit {
    const char* name;
    size_t (*position)(Entries<int32_t> entries, Id id);
    bool (*lists_any)(Entries<int32_t> entries, const Few& few);
    int64_t (*dot)(Entries<int32_t> entries, const int32_t* marks);
    void (*place)(Entries<int32_t> entries, const Line& line, int32_t factor, Entry<int32_t>* out);
    int64_t (*probe)(Entries<int32_t> entries, Entries<int32_t> table);
};

// `place` may write this many entries past the end of its output.
constexpr size_t OVERRUN = 8;

// The units that this processor has, the fastest last.
const std::vector<VectorUnit>& vector_units();

// The unit that the whole process uses. All of them give the same results.
extern VectorUnit vector_unit;

template <class Weight>
constexpr bool HAS_VECTORS = std::is_same_v<Weight, int32_t>;

template <class Weight>
size_t position(Entries<Weight> entries, Id id) {
    if constexpr (HAS_VECTORS<Weight>) return vector_unit.position(entries, id);
    else return portable::position(entries, id);
}

template <class Weight>
bool lists_any(Entries<Weight> entries, const Few& few) {
    if constexpr (HAS_VECTORS<Weight>) return vector_unit.lists_any(entries, few);
    else return portable::lists_any(entries, few);
}

template <class Sum, class Weight, class Mark>
Sum dot(Entries<Weight> entries, const Mark* marks) {
    constexpr size_t WORTH_GATHERING = 16;
    if constexpr (HAS_VECTORS<Weight>)
        if (entries.size() >= WORTH_GATHERING) return vector_unit.dot(entries, marks);
    return portable::dot<Sum>(entries, marks);
}

template <class Weight, class Product>
void place(Entries<Weight> entries, const Line& line, std::type_identity_t<Product> factor, Entry<Product>* out) {
    if constexpr (HAS_VECTORS<Weight>) vector_unit.place(entries, line, factor, out);
    else portable::place(entries, line, factor, out);
}

template <class Sum, class Product, class Weight>
Sum probe(Entries<Product> entries, Entries<Weight> table) {
    if constexpr (HAS_VECTORS<Weight>) return vector_unit.probe(entries, table);
    else return portable::probe<Sum>(entries, table);
}

}  // namespace ivm
