// A vertex's neighbours. Two lie in the list itself, so most vertices of a sparse graph allocate nothing.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <new>
#include <utility>

#include "native/basics.hpp"

namespace ivm {

class List {
public:
    List() = default;
    List(const List& other) {
        reserve(other.size_);
        std::copy_n(other.begin(), size_ = other.size_, begin());
    }
    List(List&& other) noexcept
        : items_(other.items_), size_(other.size_), capacity_(std::exchange(other.capacity_, INSIDE)) {}
    ~List() {
        if (capacity_ > INSIDE) std::free(items_.outside);
    }

    const Id* begin() const { return capacity_ > INSIDE ? items_.outside : items_.inside; }
    Id* begin() { return capacity_ > INSIDE ? items_.outside : items_.inside; }
    const Id* end() const { return begin() + size_; }
    Id* end() { return begin() + size_; }
    size_t size() const { return size_; }
    bool empty() const { return !size_; }
    size_t memory() const { return sizeof(List) + (capacity_ > INSIDE ? capacity_ * sizeof(Id) : 0); }

    void push_back(Id id) {
        // 6, 14, 30, ... ids fill the blocks of malloc.
        if (size_ == capacity_) reserve(2 * size_ + 2);
        begin()[size_++] = id;
    }
    void truncate(size_t size) { size_ = uint32_t(size); }

    // Gives back the spare room, if less than one part in `parts` is used.
    void trim(size_t parts) {
        if (capacity_ > INSIDE && parts * size_ < capacity_) reserve(size_);
    }

private:
    static constexpr uint32_t INSIDE = 2;

    // Moves the ids to room for this many.
    [[gnu::noinline]] void reserve(uint32_t capacity) {
        Items items;
        if (capacity > INSIDE && !(items.outside = static_cast<Id*>(std::malloc(capacity * sizeof(Id)))))
            throw std::bad_alloc();
        std::copy_n(begin(), size_, capacity > INSIDE ? items.outside : items.inside);
        if (capacity_ > INSIDE) std::free(items_.outside);
        items_ = items;
        capacity_ = std::max(capacity, INSIDE);
    }

    union Items {
        Id inside[INSIDE];
        Id* outside = nullptr;
    } items_;
    uint32_t size_ = 0, capacity_ = INSIDE;
};

}  // namespace ivm
