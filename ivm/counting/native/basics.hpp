// The types and one-line functions that every kernel uses.
#pragma once

#include <cstdint>

namespace ivm {

using Key = int64_t;
using Id = uint32_t;
using Int128 = __int128;
using Unsigned128 = unsigned __int128;

// Memory ran out in the middle of a change, so the state cannot be trusted.
struct Broken {};

inline uint64_t mix(uint64_t bits) {
    bits = (bits ^ bits >> 32) * 0x9E3779B97F4A7C15;
    bits = (bits ^ bits >> 29) * 0xD6E8FEB86659FD93;
    return bits ^ bits >> 32;
}

// Asks for a cache line, into the second level: that can wait for more lines at once than the first.
inline void fetch(const void* address) {
    __builtin_prefetch(address, 0, 2);
    asm volatile("");  // or GCC drops the calls of a function that only fetches, as having no effect
}

// condition ? yes : no, for a condition that is a coin toss. The compiler cannot turn it back into a branch.
template <class Bits>
Bits choose(bool condition, Bits yes, Bits no) {
#ifdef __x86_64__
    if constexpr (sizeof(Bits) >= 4) {
        asm("test %1, %1; cmovnz %2, %0" : "+r"(no) : "r"(condition), "r"(yes) : "cc");
        return no;
    }
#endif
    Bits mask = -Bits(condition);
    asm("" : "+r"(mask));
    return no ^ ((no ^ yes) & mask);
}

}  // namespace ivm
