// A search's scratch: an array of plain data that keeps its room, addressed by 32 bits.
#pragma once

#include "native/buffer.hpp"

namespace ivm {

template <class T>
class Stack {
public:
    T* data() const { return items_.data(); }
    T& operator[](size_t index) const { return items_[index]; }
    uint32_t size() const { return size_; }
    size_t memory() const { return items_.memory(); }
    void truncate(uint32_t size) { size_ = size; }

    // After this, that many pushes move nothing.
    void reserve(uint32_t more) {
        if (room_ - size_ < more) grow(size_t(size_) + more);
    }

    // Returns the item's index. Inlined, the item is made in its place.
    [[gnu::always_inline]] uint32_t push(const T& item) {
        if (size_ == room_) grow(size_t(size_) + 1);
        items_[size_] = item;
        return size_++;
    }

private:
    [[gnu::noinline]] void grow(size_t needed) {
        constexpr size_t LEAST = 64, MOST = size_t{1} << 30;
        if (needed > MOST) throw std::bad_alloc();
        items_.resize(std::clamp(2 * needed, LEAST, MOST));
        room_ = uint32_t(items_.size());
    }

    Buffer<T> items_;
    uint32_t size_ = 0, room_ = 0;
};

}  // namespace ivm
