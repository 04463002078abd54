#include "vector.hpp"

#ifdef __x86_64__
#ifndef __clang__
// GCC 12 warns about its own AVX-512 header.
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#endif

namespace ivm {
namespace {

using Item = Entry<int32_t>;

size_t position_portable(const Item* entries, size_t size, Id id) {
    size_t index = 0;
    while (index < size && entries[index].id != id) ++index;
    return index;
}

int64_t dot_portable(const Item* entries, size_t size, const int32_t* marks) {
    int64_t sum = 0;
    for (size_t i = 0; i < size; ++i) sum += int64_t(entries[i].weight) * marks[entries[i].id];
    return sum;
}

#ifdef __x86_64__

// An entry is one 64-bit lane: the id in its low half, the weight in its high half.

[[gnu::target("avx2")]] size_t position_avx2(const Item* entries, size_t size, Id id) {
    const __m256i wanted = _mm256_set1_epi32(int(id));
    size_t i = 0;
    for (; i + 4 <= size; i += 4) {
        __m256i lanes = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(entries + i));
        unsigned hits = _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(lanes, wanted))) & 0x55;
        if (hits) return i + __builtin_ctz(hits) / 2;
    }
    return i + position_portable(entries + i, size - i, id);
}

[[gnu::target("avx2")]] int64_t dot_avx2(const Item* entries, size_t size, const int32_t* marks) {
    const __m256i low = _mm256_set1_epi64x(UINT32_MAX);
    __m256i sums = _mm256_setzero_si256();
    size_t i = 0;
    for (; i + 4 <= size; i += 4) {
        __m256i lanes = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(entries + i));
        __m128i found = _mm256_i64gather_epi32(marks, _mm256_and_si256(lanes, low), 4);
        sums = _mm256_add_epi64(sums, _mm256_mul_epi32(_mm256_srli_epi64(lanes, 32), _mm256_cvtepu32_epi64(found)));
    }
    return sums[0] + sums[1] + sums[2] + sums[3] + dot_portable(entries + i, size - i, marks);
}

[[gnu::target("avx512f")]] __mmask8 first_lanes(size_t count) { return count >= 8 ? 0xFF : (1u << count) - 1; }

[[gnu::target("avx512f")]] size_t position_avx512(const Item* entries, size_t size, Id id) {
    const __m512i wanted = _mm512_set1_epi64(id), low = _mm512_set1_epi64(UINT32_MAX);
    for (size_t i = 0; i < size; i += 8) {
        __mmask8 live = first_lanes(size - i);
        __m512i ids = _mm512_and_si512(_mm512_maskz_loadu_epi64(live, entries + i), low);
        if (unsigned hits = _mm512_mask_cmpeq_epi64_mask(live, ids, wanted)) return i + __builtin_ctz(hits);
    }
    return size;
}

[[gnu::target("avx512f")]] int64_t dot_avx512(const Item* entries, size_t size, const int32_t* marks) {
    const __m512i low = _mm512_set1_epi64(UINT32_MAX);
    __m512i sums = _mm512_setzero_si512();
    for (size_t i = 0; i < size; i += 8) {
        __mmask8 live = first_lanes(size - i);
        __m512i lanes = _mm512_maskz_loadu_epi64(live, entries + i);
        __m256i found =
            _mm512_mask_i64gather_epi32(_mm256_setzero_si256(), live, _mm512_and_si512(lanes, low), marks, 4);
        sums = _mm512_add_epi64(sums, _mm512_mul_epi32(_mm512_srli_epi64(lanes, 32), _mm512_cvtepu32_epi64(found)));
    }
    return _mm512_reduce_add_epi64(sums);
}

#endif

}  // namespace

const std::vector<VectorUnit>& vector_units() {
    static const std::vector<VectorUnit> units = [] {
        std::vector<VectorUnit> found{{"portable", position_portable, dot_portable}};
#ifdef __x86_64__
        __builtin_cpu_init();
        if (__builtin_cpu_supports("avx2")) found.push_back({"avx2", position_avx2, dot_avx2});
        if (__builtin_cpu_supports("avx512f")) found.push_back({"avx512", position_avx512, dot_avx512});
#endif
        return found;
    }();
    return units;
}

VectorUnit vector_unit = vector_units().back();

}  // namespace ivm
