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
using Items = Entries<int32_t>;

#ifdef __x86_64__

// An entry is one 64-bit lane: the id in its low half, the weight in its high half. A lane past the end of a
// list loads as id 0 with weight 0.

namespace avx2 {
#define UNIT [[gnu::target("avx2")]]

UNIT __m256i load(Items entries, size_t from) {
    __m256i live = _mm256_cmpgt_epi64(_mm256_set1_epi64x(entries.size() - from), _mm256_setr_epi64x(0, 1, 2, 3));
    return _mm256_maskload_epi64(reinterpret_cast<const long long*>(entries.data() + from), live);
}
UNIT __m256i load_all(Items entries, size_t from) {
    return _mm256_loadu_si256(reinterpret_cast<const __m256i*>(&entries[from]));
}
// The four after those. A masked load waits even for a cache line that it does not read, so it stays within the list.
UNIT __m256i load_next(Items entries, size_t from) {
    return load(entries, choose(from + 4 < entries.size(), from + 4, from));
}
UNIT __m256i ids(__m256i lanes) { return _mm256_blend_epi32(lanes, _mm256_setzero_si256(), 0xAA); }
UNIT __m256i weights(__m256i lanes) { return _mm256_srli_epi64(lanes, 32); }
UNIT unsigned set_lanes(__m256i flags) { return _mm256_movemask_pd(_mm256_castsi256_pd(flags)); }
UNIT int64_t total(__m256i sums) { return sums[0] + sums[1] + sums[2] + sums[3]; }

UNIT size_t position(Items entries, Id id) {
    const __m256i wanted = _mm256_set1_epi64x(id);
    size_t i = 0;
    for (; i + 16 <= entries.size(); i += 16) {
        __m256i hits = _mm256_setzero_si256();
        for (size_t j = i; j < i + 16; j += 4) hits |= _mm256_cmpeq_epi64(ids(load_all(entries, j)), wanted);
        if (set_lanes(hits)) break;
    }
    for (; i < entries.size(); i += 4)
        if (unsigned hits = set_lanes(_mm256_cmpeq_epi64(ids(load(entries, i)), wanted)))
            return i + __builtin_ctz(hits);  // a dead lane can only match at the very end
    return entries.size();
}

UNIT bool lists_any(Items entries, const Few& few) {
    __m256i hits = _mm256_setzero_si256();
    size_t i = 0;
    do {
        const auto eight = __m256i(_mm256_shuffle_ps(__m256(load(entries, i)), __m256(load_next(entries, i)), 0x88));
        for (Id id : few) hits |= _mm256_cmpeq_epi32(eight, _mm256_set1_epi32(id));
    } while ((i += 8) < entries.size());
    return !_mm256_testz_si256(hits, hits);
}

UNIT int64_t dot(Items entries, const int32_t* marks) {
    __m256i sums = _mm256_setzero_si256();
    for (size_t i = 0; i < entries.size(); i += 4) {
        __m256i lanes = load(entries, i);
        __m256i found = _mm256_cvtepu32_epi64(_mm256_i64gather_epi32(marks, ids(lanes), 4));
        sums = _mm256_add_epi64(sums, _mm256_mul_epi32(weights(lanes), found));
    }
    return total(sums);
}

// Eight entries, as a vector of ids and one of weights.
UNIT void place_eight(__m256i first, __m256i second, const Line& line, uint32_t factor, Item* out) {
    using Words = uint32_t __attribute__((vector_size(32)));
    const auto other = Words(_mm256_shuffle_ps(__m256(first), __m256(second), 0x88));
    const auto product = __m256i(Words(_mm256_shuffle_ps(__m256(first), __m256(second), 0xDD)) * factor);
    const Words outer = ((other + line.column) * (other + 1) >> line.halve) + line.slot;
    const auto cell = __m256i((other < line.owned ? line.row + other : outer) << line.spread);
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(out), _mm256_unpacklo_epi32(cell, product));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(out + 4), _mm256_unpackhi_epi32(cell, product));
}

[[gnu::flatten]] UNIT void place(Items entries, const Line& line, int32_t factor, Item* out) {
    const Line own = line;  // which the stores cannot change
    size_t i = 0;
    for (; i + 8 < entries.size(); i += 8)
        place_eight(load_all(entries, i), load_all(entries, i + 4), own, factor, out + i);
    place_eight(load(entries, i), load_next(entries, i), own, factor, out + i);
}

// Four places from an id's home nearly always hold the id or a gap.
UNIT int64_t probe(Items entries, Items table) {
    __m256i sums = _mm256_setzero_si256();
    int64_t rest = 0;
    for (auto [id, weight] : entries) {
        if (size_t start = home(id, table.size()); start + 4 <= table.size()) {
            __m256i lanes = load_all(table, start);
            __m256i hit = _mm256_cmpeq_epi64(ids(lanes), _mm256_set1_epi64x(id));
            sums += _mm256_mul_epi32(weights(lanes & hit), _mm256_set1_epi32(weight));
            if (set_lanes(hit | _mm256_cmpeq_epi64(lanes, _mm256_setzero_si256()))) continue;
        }
        rest += int64_t(table[locate(table, id)].weight) * weight;
    }
    return total(sums) + rest;
}

#undef UNIT
}  // namespace avx2

namespace avx512 {
#define UNIT [[gnu::target("avx512f")]]

UNIT __mmask8 live(Items entries, size_t from) { return (1u << std::min<size_t>(entries.size() - from, 8)) - 1; }
UNIT __m512i load(Items entries, size_t from) {
    return _mm512_maskz_loadu_epi64(live(entries, from), entries.data() + from);
}
UNIT __m512i ids(__m512i lanes) { return _mm512_maskz_mov_epi32(0x5555, lanes); }
UNIT __m512i weights(__m512i lanes) { return _mm512_srli_epi64(lanes, 32); }

UNIT size_t position(Items entries, Id id) {
    const __m512i wanted = _mm512_set1_epi64(id);
    for (size_t i = 0; i < entries.size(); i += 8)
        if (unsigned hits = _mm512_cmpeq_epi64_mask(ids(load(entries, i)), wanted))
            return i + __builtin_ctz(hits);  // a dead lane can only match at the very end
    return entries.size();
}

UNIT int64_t dot(Items entries, const int32_t* marks) {
    __m512i sums = _mm512_setzero_si512();
    size_t i = 0;
    do {
        __m512i lanes = load(entries, i);
        __m256i found = _mm512_mask_i64gather_epi32(_mm256_setzero_si256(), live(entries, i), ids(lanes), marks, 4);
        sums += _mm512_mul_epi32(weights(lanes), _mm512_cvtepu32_epi64(found));
    } while ((i += 8) < entries.size());
    return _mm512_reduce_add_epi64(sums);
}

UNIT void place(Items entries, const Line& line, int32_t factor, Item* out) {
    const __m512i slot = _mm512_set1_epi64(line.slot), row = _mm512_set1_epi64(line.row),
                  owned = _mm512_set1_epi64(line.owned), column = _mm512_set1_epi64(line.column),
                  halve = _mm512_set1_epi64(line.halve), scale = _mm512_set1_epi64(factor);
    size_t i = 0;
    do {
        __m512i lanes = load(entries, i), other = ids(lanes);
        __m512i outer = _mm512_srlv_epi64(_mm512_mul_epu32(other + column, other + 1), halve) + slot;
        __m512i cell = _mm512_mask_add_epi64(outer, _mm512_cmplt_epi64_mask(other, owned), row, other) << line.spread;
        _mm512_storeu_si512(out + i, cell | _mm512_slli_epi64(_mm512_mul_epi32(weights(lanes), scale), 32));
    } while ((i += 8) < entries.size());
}

#undef UNIT
}  // namespace avx512

#endif

}  // namespace

const std::vector<VectorUnit>& vector_units() {
    static const std::vector<VectorUnit> units = [] {
        std::vector<VectorUnit> found{
            {"portable", portable::position, portable::lists_any, portable::dot, portable::place, portable::probe}};
#ifdef __x86_64__
        __builtin_cpu_init();
        if (__builtin_cpu_supports("avx2"))
            found.push_back({"avx2", avx2::position, avx2::lists_any, avx2::dot, avx2::place, avx2::probe});
        // A wider probe would only read more cache lines.
        if (__builtin_cpu_supports("avx512f")) {
            found.push_back({"avx512", avx512::position, avx2::lists_any, avx512::dot, avx512::place, avx2::probe});
            // The processors from before VBMI2 lower their clock for 512-bit vectors, which costs more than they save.
            if (!__builtin_cpu_supports("avx512vbmi2")) std::swap(found.back(), found.end()[-2]);
        }
#endif
        return found;
    }();
    return units;
}

VectorUnit vector_unit = vector_units().back();

}  // namespace ivm
