// The best first-order method that we could write, as a contender: no tables, only adjacency lists.
//
// A change of (u, v) marks the neighbours of one end and scans two hops from the other, whichever way reads fewer
// entries. The first ids may form a *core*, whose tuples with each other are also rows of bits; the paths through two
// of those are counted by AND and popcount, 256 at a time.
//
// It is given every advantage: dense 32-bit ids made beforehand in order of degree, the best size of core, no weights,
// no checks of its input, lists with room to grow, prefetching across the batch, and the instructions of the machine
// that runs it. On several threads each has a copy, makes every change, and counts for its share of them.
#include <algorithm>
#include <bit>
#include <cstdint>
#include <vector>

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace {

using List = std::vector<int32_t>;

void fetch(const void* address) {
    __builtin_prefetch(address, 0, 2);
    asm volatile("");  // or GCC drops the calls of a function that only fetches
}

// Bytes stay in the cache, but only words can be gathered.
#ifdef __AVX512F__
using Mark = int32_t;
#else
using Mark = uint8_t;
#endif

struct alignas(32) Bits {
    uint64_t words[4];
};

// One direction of a relation, by id.
struct Side {
    std::vector<List> core, rest;  // its neighbours in the core, and the others
    std::vector<Bits> bits;
};

struct Scan {
    int32_t core;
    size_t width;        // of a row of bits
    Side out[4], in[4];  // by relation
    std::vector<Mark> marks;
    std::vector<Bits> mask;
    bool has_hubs = false;  // without them, the shorter list is the cheaper way

    List& list(Side& side, int32_t owner, int32_t other) const { return (other < core ? side.core : side.rest)[owner]; }
};

int64_t marked(const List& list, const Mark* marks) {
    const int32_t* ids = list.data();
    size_t i = 0, size = list.size();
    int32_t sum = 0;
#ifdef __AVX512F__
    if (size >= 32) {
        __m512i sums = _mm512_setzero_si512();
        for (; i + 16 <= size; i += 16)
            sums = _mm512_add_epi32(sums, _mm512_i32gather_epi32(_mm512_loadu_si512(ids + i), marks, 4));
        sum = _mm512_reduce_add_epi32(sums);
    }
#endif
    for (; i + 4 <= size; i += 4) sum += marks[ids[i]] + marks[ids[i + 1]] + marks[ids[i + 2]] + marks[ids[i + 3]];
    for (; i < size; ++i) sum += marks[ids[i]];
    return sum;
}

void erase(List& list, int32_t id) {
    constexpr size_t BLOCK = 32;
    size_t i = 0;
    for (; i + BLOCK <= list.size(); i += BLOCK) {
        int hits = 0;
        for (size_t j = 0; j < BLOCK; ++j) hits |= list[i + j] == id;
        if (hits) break;
    }
    *std::find(list.begin() + i, list.end(), id) = list.back();
    list.pop_back();
}

// The entries two hops away, counted until they pass `enough`.
size_t reach(const List& first, const std::vector<List>& second, size_t enough) {
    size_t entries = 0;
    for (size_t i = 0; i < first.size() && entries <= enough; ++i) entries += 4 + second[first[i]].size();
    return entries;
}

#ifdef __AVX2__
// Up to eight vertices are compared outright, without marks. Ids count from 1 here, since a masked load gives 0.
int64_t among_few(const List& near, const std::vector<List>& onward, const List& far) {
    __m256i wanted[8], found{};
    for (size_t i = 0; i < 8; ++i) wanted[i] = _mm256_set1_epi32(i < far.size() ? far[i] + 1 : -1);
    for (int32_t x : near) {
        const List& list = onward[x];
        int i = 0;
        do {
            const __m256i live =
                _mm256_cmpgt_epi32(_mm256_set1_epi32(list.size() - i), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
            const __m256i ids = _mm256_sub_epi32(_mm256_maskload_epi32(list.data() + i, live), live);
            for (__m256i id : wanted) found = _mm256_sub_epi32(found, _mm256_cmpeq_epi32(ids, id));
        } while ((i += 8) < int(list.size()));
    }
    const int64_t halves = found[0] + found[1] + found[2] + found[3];
    return int32_t(halves) + (halves >> 32);
}
#endif

// The pairs of one vertex from each list that are joined.
int64_t joined(Scan& scan, const List* near, const std::vector<List>* onward, const List* far,
               const std::vector<List>* backward) {
    if (near->empty() || far->empty()) return 0;
    if (near->size() > far->size()) std::swap(near, far), std::swap(onward, backward);
    if (scan.has_hubs) {
        const size_t cost = reach(*near, *onward, SIZE_MAX) + 2 * far->size();
        if (reach(*far, *backward, cost) + 2 * near->size() < cost) std::swap(near, far), std::swap(onward, backward);
    }

    for (int32_t x : *near) fetch((*onward)[x].data());
#ifdef __AVX2__
    if (far->size() <= 8) return among_few(*near, *onward, *far);
#endif
    Mark* marks = scan.marks.data();
    for (int32_t y : *far) marks[y] = 1;
    int64_t sum = 0;
    for (int32_t x : *near) sum += marked((*onward)[x], marks);
    for (int32_t y : *far) marks[y] = 0;
    return sum;
}

void flip(Bits* row, int32_t id) { row[id / 256].words[id / 64 % 4] ^= uint64_t{1} << id % 64; }

// The bits that a row shares with a mask, for rows of at most 31 · 256.
int64_t shared(const List& owners, const Bits* rows, const Bits* mask, size_t width) {
    constexpr size_t AHEAD = 4;
    auto ask = [&](size_t k) {
        for (size_t i = 0; k < owners.size() && i < width; i += 2) __builtin_prefetch(rows + owners[k] * width + i);
    };
#if defined(__AVX2__) && !defined(__AVX512VPOPCNTDQ__)
    const __m256i ones = _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    const __m256i low = _mm256_set1_epi8(15);
    __m256i sums{};
    for (size_t k = 0; k < owners.size(); ++k) {
        ask(k + AHEAD);
        const auto* row = reinterpret_cast<const __m256i*>(rows + owners[k] * width);
        __m256i bytes{};
        for (size_t i = 0; i < width; ++i) {
            const __m256i both = row[i] & reinterpret_cast<const __m256i*>(mask)[i];
            bytes +=
                _mm256_shuffle_epi8(ones, both & low) + _mm256_shuffle_epi8(ones, _mm256_srli_epi16(both, 4) & low);
        }
        sums += _mm256_sad_epu8(bytes, __m256i{});
    }
    return sums[0] + sums[1] + sums[2] + sums[3];
#else
    int64_t sum = 0;
    for (size_t k = 0; k < owners.size(); ++k) {
        ask(k + AHEAD);
        for (size_t i = 0; i < width; ++i)
            for (int j = 0; j < 4; ++j) sum += std::popcount(rows[owners[k] * width + i].words[j] & mask[i].words[j]);
    }
    return sum;
#endif
}

int64_t paths(Scan& scan, int relation, int32_t u, int32_t v) {
    const Side *near = &scan.out[(relation + 1) % 4], *far = &scan.in[(relation + 3) % 4];
    const Side *onward = &scan.out[(relation + 2) % 4], *backward = &scan.in[(relation + 2) % 4];
    int64_t sum = joined(scan, &near->rest[v], &onward->rest, &far->rest[u], &backward->rest);
    if (!scan.core) return sum;
    sum += joined(scan, &near->core[v], &onward->rest, &far->rest[u], &backward->core);
    sum += joined(scan, &near->rest[v], &onward->core, &far->core[u], &backward->rest);
    if (near->core[v].size() > far->core[u].size()) std::swap(near, far), std::swap(u, v), std::swap(onward, backward);
    if (near->core[v].empty()) return sum;
    if (u >= scan.core) {
        std::ranges::fill(scan.mask, Bits{});
        for (int32_t y : far->core[u]) flip(scan.mask.data(), y);
    }
    const Bits* mask = u < scan.core ? &far->bits[u * scan.width] : scan.mask.data();
    return sum + shared(near->core[v], onward->bits.data(), mask, scan.width);
}

void change(Scan& scan, Side& side, int32_t owner, int32_t other, bool inserts) {
    List& list = scan.list(side, owner, other);
    if (inserts) list.push_back(other);
    else erase(list, other);
    if (std::max(owner, other) < scan.core) flip(&side.bits[owner * scan.width], other);
}

}  // namespace

extern "C" {

// `core` is a multiple of 256.
Scan* scan_new(int64_t ids, int64_t core, int64_t size, const int32_t* relation, const int32_t* left,
               const int32_t* right) {
    Scan* scan = new Scan{int32_t(core), size_t(core / 256)};
    scan->marks.resize(ids);
    scan->mask.resize(scan->width);
    for (int r = 0; r < 4; ++r)
        for (Side* side : {&scan->out[r], &scan->in[r]}) {
            side->core.resize(core ? ids : 0);
            side->rest.resize(ids);
            side->bits.resize(core * scan->width);
        }
    for (int64_t i = 0; i < size; ++i) {
        change(*scan, scan->out[relation[i]], left[i], right[i], true);
        change(*scan, scan->in[relation[i]], right[i], left[i], true);
    }
    for (int r = 0; r < 4; ++r)
        for (auto* lists : {&scan->out[r].core, &scan->out[r].rest, &scan->in[r].core, &scan->in[r].rest})
            for (List& list : *lists) {
                scan->has_hubs |= list.size() > 64;
                List roomy;
                roomy.reserve(list.size() + list.size() / 8 + 2);
                roomy.assign(list.begin(), list.end());
                std::ranges::sort(roomy);
                list.swap(roomy);
            }
    return scan;
}

void scan_free(Scan* scan) { delete scan; }

// Stores how far the count moves with every `threads`-th change from `first`.
void scan_apply(Scan* scan, int64_t first, int64_t threads, int64_t size, const int32_t* relation, const int32_t* left,
                const int32_t* right, const int32_t* weight, int64_t* steps) {
    auto counts = [&](int64_t i) { return i < size && (threads == 1 || i % threads == first); };
    auto each_list = [&](int64_t i, auto visit) {
        if (i >= size) return;
        visit(scan->list(scan->out[relation[i]], left[i], right[i]));
        visit(scan->list(scan->in[relation[i]], right[i], left[i]));
        if (!counts(i)) return;
        const Side &near = scan->out[(relation[i] + 1) % 4], &far = scan->in[(relation[i] + 3) % 4];
        visit(near.rest[right[i]]), visit(far.rest[left[i]]);
        if (scan->core) visit(near.core[right[i]]), visit(far.core[left[i]]);
    };
    for (int64_t i = 0; i < size; ++i) {
        if (i + 48 < size)
            for (const int32_t* column : {relation, left, right, weight}) fetch(column + i + 48);
        each_list(i + 4, [](const List& list) { fetch(&list); });
        each_list(i + 2, [](const List& list) { fetch(list.data()); });
        if (counts(i + 1)) {
            constexpr size_t MOST = 16;
            const int32_t next = relation[i + 1], across = (next + 2) % 4;
            const List &near = scan->out[(next + 1) % 4].rest[right[i + 1]],
                       &far = scan->in[(next + 3) % 4].rest[left[i + 1]];
            for (size_t j = 0; j < std::min(near.size(), MOST); ++j) fetch(&scan->out[across].rest[near[j]]);
            for (size_t j = 0; j < std::min(far.size(), MOST); ++j) fetch(&scan->in[across].rest[far[j]]);
        }
        const int32_t r = relation[i], u = left[i], v = right[i];
        if (counts(i)) *steps++ = weight[i] * paths(*scan, r, u, v);
        change(*scan, scan->out[r], u, v, weight[i] > 0);
        change(*scan, scan->in[r], v, u, weight[i] > 0);
    }
}
}
