// A vertex's neighbours on one side: a list, and for a heavy vertex a hash set of the light ones.
#pragma once

#include <bit>
#include <span>
#include <type_traits>

#include "native/buffer.hpp"
#include "numbers.hpp"
#include "vector.hpp"

namespace ivm {

// Heavy neighbours first, named by table slot; then light ones, named by id. All zero bytes is an empty list,
// and a single entry needs no allocation. Methods add what they allocate to `memory`.
template <class Weight>
class List {
public:
    using Item = Entry<Weight>;

    const Item* data() const {
        uintptr_t block;
        std::memcpy(&block, &only_, sizeof block);
        return reinterpret_cast<const Item*>(choose(grade_, block, reinterpret_cast<uintptr_t>(&only_)));
    }
    uint32_t size() const { return size_; }
    Entries<Weight> heavy() const { return {data(), heavy_}; }
    Entries<Weight> light() const { return {data() + heavy_, size_ - heavy_}; }

    // Asks for both ends of the list, which for most lists is all of it. Vector loops take four entries at a time.
    void ask() const {
        const Item* items = data();
        fetch(items);
        fetch(items + ((size_ - (size_ != 0)) | 3));
    }

    // Asks for the rest of a long list, or for enough of it that the processor goes on by itself.
    void ask_rest() const {
        constexpr size_t LINE = 64 / sizeof(Item), MOST = 32 * LINE;
        for (size_t i = LINE, end = std::min<size_t>(size_, MOST); i < end; i += LINE) fetch(data() + i);
    }

    Weight weight(bool heavy, Id id) const {
        Entries<Weight> part = heavy ? this->heavy() : light();
        size_t index = position(part, id);
        return index < part.size() ? part[index].weight : 0;
    }

    void put(bool heavy, Item item, size_t& memory) {
        if (size_ == capacity(grade_)) regrade(grade_ + 1, memory);
        Item* items = writable();
        items[size_++] = item;
        if (heavy) std::swap(items[heavy_++], items[size_ - 1]);
    }

    // Removes an entry and returns its weight: 0 if there is none.
    Weight take(bool heavy, Id id, size_t& memory) {
        Entries<Weight> part = heavy ? this->heavy() : light();
        size_t index = position(part, id);
        if (index == part.size()) return 0;
        Weight weight = part[index].weight;
        Item* items = writable();
        if (heavy) items[index] = items[--heavy_], index = heavy_;
        else index += heavy_;
        items[index] = items[--size_];
        if (grade_ && size_ <= capacity(grade_) / 4 && !borrowed_) regrade(size_ ? grade_for(size_ + 1) : 0, memory);
        return weight;
    }

    // A bulk load puts all lists in one slab, which each uses until it outgrows its part.
    static size_t slab_room(size_t size) { return size > 1 ? capacity(grade_for(size)) : 0; }
    // Takes its part from the front of `slab`, and returns where to write the entries.
    Item* borrow(Item*& slab, size_t heavy, size_t size) {
        size_ = uint32_t(size);
        heavy_ = uint16_t(heavy);
        grade_ = uint8_t(grade_for(size));
        if ((borrowed_ = grade_)) block_ = std::exchange(slab, slab + capacity(grade_));
        return writable();
    }

    void destroy() {
        if (grade_ && !borrowed_) std::free(block_);
    }

private:
    // 1, 3, 5, 7, 9, 13, 17, 25, ...: odd numbers of 8-byte entries fill the blocks of malloc.
    static size_t capacity(unsigned grade) { return grade ? size_t(2 + grade % 2) << grade / 2 | 1 : 1; }
    static size_t bytes(unsigned grade) { return grade ? capacity(grade) * sizeof(Item) + sizeof(size_t) : 0; }
    static unsigned grade_for(size_t size) {
        if (size < 5) return unsigned(size / 2);
        unsigned shift = std::bit_width(size - 2) - 2;
        return 2 * shift + unsigned((size - 2) >> shift) - 1;
    }

    Item* writable() { return const_cast<Item*>(data()); }

    [[gnu::noinline]] void regrade(unsigned grade, size_t& memory) {
        if (grade) {
            bool owns = grade_ && !borrowed_;
            auto* block = static_cast<Item*>(std::realloc(owns ? block_ : nullptr, capacity(grade) * sizeof(Item)));
            if (!block) throw std::bad_alloc();
            if (!owns) std::copy_n(data(), size_, block);
            block_ = block;
        } else {
            destroy();
        }
        memory += bytes(grade) - (std::exchange(borrowed_, false) ? 0 : bytes(grade_));
        grade_ = uint8_t(grade);
    }

    union {
        Item* block_;
        Item only_;
    };
    uint32_t size_;
    uint16_t heavy_;
    uint8_t grade_;
    bool borrowed_;
};

// Open addressing. After a resize the old table is drained a few entries a write, so that no write pays for
// the whole of a hub's neighbours.
template <class Weight>
class NeighbourSet {
public:
    using Item = Entry<Weight>;

    size_t size() const { return size_; }
    size_t memory() const { return now_.memory() + old_.memory(); }

    // Σ weight · this set's weight for the same id
    template <class Sum, class Product>
    Sum dot(Entries<Product> entries) const {
        if (!size_) return 0;
        Sum sum = probe<Sum>(entries, now_.all());
        return old_.capacity ? sum + probe<Sum>(entries, old_.all()) : sum;
    }

    // Where the search for an id starts.
    const Item* address(Id id) const { return now_.items + home(id, now_.capacity); }

    void reserve(size_t size, Arena& arena) {
        if (size) now_ = Table(2 * size + SMALLEST, arena);
    }

    void put(Item item) {
        if (5 * (size_ + 1) > 3 * now_.capacity) resize();
        now_.items[now_.locate(item.id)] = item;
        ++size_;
        if (old_.capacity) drain();
    }

    Weight take(Id id) {
        if (!size_) return 0;
        Weight weight = now_.take(id);
        if (!weight && old_.capacity) weight = old_.take(id);
        if (!weight) return 0;
        if (!--size_) *this = {};
        else if (old_.capacity) drain();
        else if (8 * size_ + SMALLEST < now_.capacity) resize();
        return weight;
    }

    template <class Visit>
    void each(Visit visit) const {
        for (const Table* table : {&now_, &old_})
            for (size_t i = 0; i < table->capacity; ++i)
                if (table->items[i].id) visit(table->items[i]);
    }

    // Some entry of a set that is not empty.
    Item any() {
        while (old_.capacity) drain();
        do cursor_ = cursor_ + 1 < now_.capacity ? cursor_ + 1 : 0;
        while (!now_.items[cursor_].id);
        return now_.items[cursor_];
    }

private:
    static constexpr size_t SMALLEST = 7;
    static constexpr int DRAIN_STEPS = 32;

    struct Table {
        Table() = default;
        explicit Table(size_t capacity)
            : items(static_cast<Item*>(std::calloc(capacity, sizeof(Item)))), capacity(capacity) {
            if (!items) throw std::bad_alloc();
        }
        Table(size_t capacity, Arena& arena)
            : items(reinterpret_cast<Item*>(arena.take(capacity * sizeof(Item)))), capacity(capacity), borrowed(true) {}
        Table(Table&& other) noexcept { *this = std::move(other); }
        Table& operator=(Table&& other) noexcept {
            std::swap(items, other.items);
            std::swap(capacity, other.capacity);
            std::swap(borrowed, other.borrowed);
            return *this;
        }
        ~Table() {
            if (!borrowed) std::free(items);
        }

        size_t memory() const { return borrowed ? 0 : capacity * sizeof(Item); }
        Entries<Weight> all() const { return {items, capacity}; }
        size_t after(size_t index) const { return index + 1 == capacity ? 0 : index + 1; }
        size_t locate(Id id) const { return ivm::locate(all(), id); }

        Weight take(Id id) {
            size_t gap = locate(id);
            Weight weight = items[gap].weight;
            if (!weight) return 0;
            for (size_t index = after(gap); items[index].id; index = after(index)) {
                size_t start = home(items[index].id, capacity);
                bool stays = gap < index ? gap < start && start <= index : gap < start || start <= index;
                if (!stays) items[std::exchange(gap, index)] = items[index];
            }
            items[gap] = {};
            return weight;
        }

        Item* items = nullptr;
        size_t capacity = 0;
        bool borrowed = false;
    };

    [[gnu::noinline]] void resize() {
        while (old_.capacity) drain();
        old_ = std::exchange(now_, Table(3 * size_ + SMALLEST));
        cursor_ = 0;
    }

    [[gnu::noinline]] void drain() {
        for (int step = 0; step < DRAIN_STEPS && cursor_ < old_.capacity; ++step) {
            Item item = old_.items[cursor_];
            if (!item.id) {
                ++cursor_;
                continue;
            }
            old_.take(item.id);
            now_.items[now_.locate(item.id)] = item;
        }
        if (cursor_ == old_.capacity) old_ = {};
    }

    Table now_, old_;
    size_t size_ = 0, cursor_ = 0;
};

}  // namespace ivm
