// The two loops over neighbours that have vector forms. The processor's best form is picked at run time.
#pragma once

#include <span>
#include <string>
#include <type_traits>
#include <vector>

#include "numbers.hpp"

namespace ivm {

template <class Weight>
struct Entry {
    Id id;
    Weight weight;
};

struct VectorUnit {
    const char* name;
    size_t (*position)(const Entry<int32_t>* entries, size_t size, Id id);
    int64_t (*dot)(const Entry<int32_t>* entries, size_t size, const int32_t* marks);
};

// The units that this processor has, the best last.
const std::vector<VectorUnit>& vector_units();

// The unit that the whole process uses. All of them give the same results.
extern VectorUnit vector_unit;

// Below this many entries the call costs more than the vector instructions save.
constexpr size_t VECTOR_FROM = 4;

// The index of the entry for `id`, or the number of entries.
template <class Weight>
size_t position(std::span<const Entry<Weight>> entries, Id id) {
    if constexpr (std::is_same_v<Weight, int32_t>)
        if (entries.size() >= VECTOR_FROM) return vector_unit.position(entries.data(), entries.size(), id);
    size_t index = 0;
    while (index < entries.size() && entries[index].id != id) ++index;
    return index;
}

// Σ weight · marks[id]
template <class Sum, class Weight>
Sum dot(std::span<const Entry<Weight>> entries, const Weight* marks) {
    if constexpr (std::is_same_v<Weight, int32_t>)
        if (entries.size() >= VECTOR_FROM) return vector_unit.dot(entries.data(), entries.size(), marks);
    Sum sum = 0;
    for (const auto& entry : entries)
        if (std::is_same_v<Weight, int32_t> || marks[entry.id]) sum += Sum(entry.weight) * marks[entry.id];
    return sum;
}

}  // namespace ivm
