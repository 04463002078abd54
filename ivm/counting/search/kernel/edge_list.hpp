// The edges that leave or enter one vertex, in order of time.
//
// One edge lies in the list itself, up to RUN_LIMIT in one array, and more in an array of such runs. So most vertices
// of a sparse graph allocate nothing, and a late edge at a hub moves a few kilobytes at most.
#pragma once

#include <cstdlib>
#include <cstring>
#include <new>
#include <span>

#include "rules.hpp"

namespace ivm {

struct Entry {
    Time time;
    Id other;  // the vertex at the far end
    Id edge;   // from 1 and below EDGE_LIMIT
};

constexpr Id EDGE_LIMIT = Id{1} << 31;

// Plain data, empty when zeroed. Its owner calls `clear`.
class EdgeList {
public:
    // Where an entry is or would go.
    struct Place {
        uint32_t run, index;
        const Entry* found;

        bool is_first() const { return !run && !index; }
    };

    bool empty() const { return !many_.tag; }
    const Entry& front() const { return run(0).front(); }
    // The time of the last entry, which is known without a look at the entries.
    Time latest() const { return Time(latest_ ^ SIGN); }
    // Where the last entries are, for prefetching.
    const void* tail() const {
        const uintptr_t end = uintptr_t(many_.data) + many_.size * sizeof(Entry) - 1;
        return reinterpret_cast<const void*>(choose(is_array(), end, uintptr_t(this)));
    }
    // Exact for a list of one run.
    size_t rough_size() const {
        return is_split() ? size_t(many_.size) * RUN_LIMIT : is_array() ? many_.size : !empty();
    }
    // The same for those from time `low` to `high`. It is zero only if there are none.
    size_t rough_size(Time low, Time high) const {
        if (latest() < low) return 0;
        const Place from = find([&](const Entry& entry) { return entry.time < low ? -1 : 1; });
        const Place to = find([&](const Entry& entry) { return entry.time <= high ? -1 : 1; });
        if (from.run == to.run) return to.index - from.index;
        return run(from.run).size() - from.index + size_t(to.run - from.run - 1) * RUN_LIMIT + to.index;
    }

    size_t memory() const {
        if (!is_split()) return is_array() ? many_.capacity() * sizeof(Entry) : 0;
        size_t bytes = many_.capacity() * sizeof(Array);
        for (const Array& run : many_.items<Array>()) bytes += run.capacity() * sizeof(Entry);
        return bytes;
    }

    // Calls visit(entry) for those from time `low` to `high`, latest first.
    template <class Visit>
    [[gnu::always_inline]] void scan(Time low, Time high, Visit visit) const {
        if (latest() < low) return;
        uint32_t index = last_run([&](const Entry& first) { return first.time <= high; });
        for (auto entries = run(index);; entries = run(--index)) {
            const Entry *begin = entries.data(),
                        *at = begin + count_while(entries, [&](const Entry& entry) { return entry.time <= high; });
            for (; at != begin; --at) {
                if (at[-1].time < low) return;
                visit(at[-1]);
            }
            if (!index) return;
        }
    }

    // order(entry) compares an entry with the one that is sought, as <=> does.
    template <class Order>
    Place find(Order order) const {
        auto is_reached = [&](const Entry& entry) { return order(entry) <= 0; };
        const uint32_t index = last_run(is_reached);
        const auto entries = run(index);
        const uint32_t end = count_while(entries, is_reached);
        if (end && order(entries[end - 1]) == 0) return {index, end - 1, &entries[end - 1]};
        return {index, end, nullptr};
    }

    // For an entry later than all others.
    [[gnu::always_inline]] void append(Time time, Id other, Id edge) {
        Array& last = is_split() ? many_.items<Array>().back() : many_;
        if (!is_array() || last.size == last.capacity()) return grow_and_append(time, other, edge);
        Entry& entry = static_cast<Entry*>(last.data)[last.size++];
        entry.time = time, entry.other = other, entry.edge = edge;
        set_latest(time);
    }

    void insert(Place place, const Entry& entry) {
        set_latest(std::max(latest(), entry.time));
        if (empty()) return void(one_ = entry);
        if (!is_array()) many_ = Array::of<Entry>({&one_, 1}, 2);
        if (!is_split() && many_.size < RUN_LIMIT) return many_.insert(place.index, entry);
        if (!is_split()) {
            many_ = Array::of<Array>({&many_, 1}, 2);
            many_.tag |= SPLIT;
        }
        if (many_.items<Array>()[place.run].size == RUN_LIMIT) place = split(place);
        many_.items<Array>()[place.run].insert(place.index, entry);
    }

    void erase(Place place) noexcept {
        if (!is_array()) return clear();
        if (place.found->time < latest()) return remove(place);
        remove(place);
        set_latest(run(runs() - 1).back().time);
    }

    void clear() noexcept {
        if (is_split())
            for (const Array& run : many_.items<Array>()) std::free(run.data);
        if (is_array()) std::free(many_.data);
        many_ = {};
        latest_ = 0;
    }

private:
    static constexpr uint64_t SIGN = uint64_t{1} << 63;
    static constexpr uint32_t RUN_LIMIT = 256, ARRAY = EDGE_LIMIT, SPLIT = ARRAY >> 1;

    // Of entries, or of arrays of them. `tag` lies where a lone entry has its edge, and holds the capacity too.
    struct Array {
        void* data;
        uint32_t size, tag;

        template <class T>
        static Array of(std::span<const T> items, uint32_t capacity) {
            Array array{nullptr, uint32_t(items.size()), ARRAY};
            if (!array.reserve<T>(capacity)) throw std::bad_alloc();
            std::ranges::copy(items, array.items<T>().begin());
            return array;
        }

        uint32_t capacity() const { return tag & (SPLIT - 1); }
        template <class T>
        std::span<T> items() const {
            return {static_cast<T*>(data), size};
        }

        template <class T>
        bool reserve(uint32_t wanted) {
            void* moved = std::realloc(data, wanted * sizeof(T));
            if (moved) data = moved, tag = tag - capacity() + wanted;
            return moved;
        }

        template <class T>
        void insert(uint32_t index, const T& item) {
            if (size == capacity()) {
                const uint32_t wanted = 2 * size;
                if (!reserve<T>(size < RUN_LIMIT ? std::min(wanted, RUN_LIMIT) : wanted)) throw std::bad_alloc();
            }
            T* at = static_cast<T*>(data) + index;
            if (index < size) std::memmove(at + 1, at, (size - index) * sizeof(T));
            *at = item;
            ++size;
        }

        template <class T>
        void erase(uint32_t index) {
            T* at = static_cast<T*>(data) + index;
            std::memmove(at, at + 1, (--size - index) * sizeof(T));
            if (size > 1 && 2 * size < capacity()) reserve<T>(size + size / 4 + 1);
        }

        // Frees the array, and returns its only item.
        template <class T>
        T release() {
            const T only = items<T>()[0];
            std::free(data);
            return only;
        }
    };

    // The length of the prefix that passes a test. It is usually all, since most edges come in order.
    template <class T, class Test>
    static uint32_t count_while(std::span<T> items, Test test) {
        size_t size = items.size();
        if (!size || test(items[size - 1])) return uint32_t(size);
        size_t low = 0;
        for (; size > 1; size -= size / 2) low = test(items[low + size / 2 - 1]) ? low + size / 2 : low;
        return uint32_t(low);
    }

    void set_latest(Time time) { latest_ = uint64_t(time) ^ SIGN; }
    bool is_array() const { return many_.tag & ARRAY; }
    bool is_split() const { return many_.tag >= (ARRAY | SPLIT); }
    uint32_t runs() const { return is_split() ? many_.size : 1; }

    std::span<const Entry> run(uint32_t index) const {
        if (is_split()) return many_.items<Array>()[index].items<Entry>();
        return is_array() ? many_.items<const Entry>() : std::span<const Entry>(&one_, !empty());
    }

    // The last run whose first entry passes a test, or else the first.
    template <class Test>
    uint32_t last_run(Test test) const {
        if (!is_split()) return 0;
        return count_while(many_.items<Array>().subspan(1),
                           [&](const Array& run) { return test(run.items<Entry>()[0]); });
    }

    [[gnu::noinline]] void grow_and_append(Time time, Id other, Id edge) {
        insert({runs() - 1, uint32_t(run(runs() - 1).size()), nullptr}, {time, other, edge});
    }

    void remove(Place place) {
        if (is_split()) {
            Array& run = many_.items<Array>()[place.run];
            run.erase<Entry>(place.index);
            if (run.size) return;
            std::free(run.data);
            many_.erase<Array>(place.run);
            if (many_.size > 1) return;
            many_ = many_.release<Array>();
        } else {
            many_.erase<Entry>(place.index);
        }
        if (many_.size == 1) one_ = many_.release<Entry>();
    }

    // Makes room in a full run, and returns where the place is now. Appending leaves the run full.
    Place split(Place place) {
        constexpr uint32_t HALF_FULL = RUN_LIMIT * 5 / 8;
        const uint32_t kept = place.index == RUN_LIMIT ? RUN_LIMIT : RUN_LIMIT / 2;
        const Array rest = Array::of<Entry>(run(place.run).subspan(kept), kept < RUN_LIMIT ? HALF_FULL : RUN_LIMIT);
        try {
            many_.insert(place.run + 1, rest);
        } catch (...) {
            std::free(rest.data);
            throw;
        }
        Array& first = many_.items<Array>()[place.run];
        first.size = kept;
        if (kept < RUN_LIMIT) first.reserve<Entry>(HALF_FULL);
        return place.index < kept ? place : Place{place.run + 1, place.index - kept, nullptr};
    }

    union {
        Array many_;
        Entry one_;
    };
    uint64_t latest_;  // zero stands for the earliest time
};

}  // namespace ivm
