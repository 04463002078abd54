// The best first-order method that we could write, as a contender: no tables, only adjacency lists.
//
// A change of (u, v) marks the neighbours of one end and scans two hops from the other, whichever way reads fewer
// entries. It is given every advantage: dense 32-bit ids made beforehand, no weights, no checks of its input,
// lists with room to grow, prefetching across the batch, and the instructions of the machine that runs it.
#include <algorithm>
#include <cstdint>
#include <vector>

#ifdef __AVX512F__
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

struct Scan {
    std::vector<List> out[4], in[4];  // by relation, then by left or right id
    std::vector<Mark> marks;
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

int64_t paths(Scan& scan, int relation, int32_t u, int32_t v) {
    const List *near = &scan.out[(relation + 1) % 4][v], *far = &scan.in[(relation + 3) % 4][u];
    const std::vector<List>*onward = &scan.out[(relation + 2) % 4], *backward = &scan.in[(relation + 2) % 4];
    if (near->empty() || far->empty()) return 0;
    if (near->size() > far->size()) std::swap(near, far), std::swap(onward, backward);
    size_t cost = reach(*near, *onward, SIZE_MAX) + 2 * far->size();
    if (reach(*far, *backward, cost) + 2 * near->size() < cost) std::swap(near, far), std::swap(onward, backward);

    for (int32_t x : *near) fetch((*onward)[x].data());
    Mark* marks = scan.marks.data();
    for (int32_t y : *far) marks[y] = 1;
    int64_t sum = 0;
    for (int32_t x : *near) sum += marked((*onward)[x], marks);
    for (int32_t y : *far) marks[y] = 0;
    return sum;
}

}  // namespace

extern "C" {

Scan* scan_new(int64_t ids, int64_t size, const int32_t* relation, const int32_t* left, const int32_t* right) {
    Scan* scan = new Scan;
    scan->marks.resize(ids);
    for (int r = 0; r < 4; ++r) {
        scan->out[r].resize(ids);
        scan->in[r].resize(ids);
    }
    for (int64_t i = 0; i < size; ++i) {
        scan->out[relation[i]][left[i]].push_back(right[i]);
        scan->in[relation[i]][right[i]].push_back(left[i]);
    }
    for (int r = 0; r < 4; ++r)
        for (auto* lists : {&scan->out[r], &scan->in[r]})
            for (List& list : *lists) {
                List roomy;
                roomy.reserve(list.size() + list.size() / 8 + 2);
                roomy.assign(list.begin(), list.end());
                std::ranges::sort(roomy);
                list.swap(roomy);
            }
    return scan;
}

void scan_free(Scan* scan) { delete scan; }

// Stores how far the count has moved after each change.
void scan_apply(Scan* scan, int64_t size, const int32_t* relation, const int32_t* left, const int32_t* right,
                const int32_t* weight, int64_t* moved) {
    auto each_list = [&](int64_t i, auto visit) {
        if (i >= size) return;
        visit(scan->out[relation[i]][left[i]]);
        visit(scan->in[relation[i]][right[i]]);
        visit(scan->out[(relation[i] + 1) % 4][right[i]]);
        visit(scan->in[(relation[i] + 3) % 4][left[i]]);
    };
    int64_t total = 0;
    for (int64_t i = 0; i < size; ++i) {
        if (i + 48 < size)
            for (const int32_t* column : {relation, left, right, weight}) fetch(column + i + 48);
        each_list(i + 4, [](const List& list) { fetch(&list); });
        each_list(i + 2, [](const List& list) { fetch(list.data()); });
        if (i + 1 < size) {
            constexpr size_t MOST = 16;
            int32_t next = relation[i + 1], across = (next + 2) % 4;
            const List &near = scan->out[(next + 1) % 4][right[i + 1]], &far = scan->in[(next + 3) % 4][left[i + 1]];
            for (size_t j = 0; j < std::min(near.size(), MOST); ++j) fetch(&scan->out[across][near[j]]);
            for (size_t j = 0; j < std::min(far.size(), MOST); ++j) fetch(&scan->in[across][far[j]]);
        }
        int32_t r = relation[i], u = left[i], v = right[i];
        moved[i] = total += weight[i] * paths(*scan, r, u, v);
        if (weight[i] > 0) {
            scan->out[r][u].push_back(v);
            scan->in[r][v].push_back(u);
        } else {
            erase(scan->out[r][u], v);
            erase(scan->in[r][v], u);
        }
    }
}
}
