// An array of plain data whose new elements are zero, and which grows without being copied once it is large.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>
#include <utility>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace ivm {

class Bytes {
public:
    Bytes() = default;
    Bytes(Bytes&& other) noexcept { swap(other); }
    Bytes& operator=(Bytes&& other) noexcept {
        swap(other);
        return *this;
    }
    ~Bytes() {
#ifdef __linux__
        if (mapped_) {
            munmap(data_, capacity_);
            return;
        }
#endif
        std::free(data_);
    }

    char* data() const { return data_; }
    size_t size() const { return size_; }

    void resize(size_t size) {
        if (size > capacity_) reallocate(std::max(size, capacity_ + capacity_ / 2));
        else if (size < capacity_ / 4) reallocate(std::max<size_t>(size, 1));
        if (size > size_ && dirty_ > size_) std::memset(data_ + size_, 0, std::min(size, dirty_) - size_);
        size_ = size;
        dirty_ = std::max(dirty_, size);
    }

private:
    void swap(Bytes& other) {
        std::swap(data_, other.data_);
        std::swap(size_, other.size_);
        std::swap(capacity_, other.capacity_);
        std::swap(dirty_, other.dirty_);
        std::swap(mapped_, other.mapped_);
    }

    [[gnu::noinline]] void reallocate(size_t capacity) {
#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)
        constexpr size_t MAP_FROM = 1 << 18, HUGE_PAGE = 1 << 21;
        if (mapped_ || capacity >= MAP_FROM) {
            size_t unit = capacity >= HUGE_PAGE ? HUGE_PAGE : MAP_FROM;
            capacity = (capacity + unit - 1) / unit * unit;
            if (capacity == capacity_) return;
            void* pages = mapped_ ? mremap(data_, capacity_, capacity, MREMAP_MAYMOVE)
                                  : mmap(nullptr, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            if (pages == MAP_FAILED) throw std::bad_alloc();
            // Scattered reads of a large table otherwise miss the TLB nearly every time.
            if (capacity >= HUGE_PAGE) madvise(pages, capacity, MADV_HUGEPAGE);
            if (!mapped_) {
                if (size_) std::memcpy(pages, data_, size_);
                std::free(data_);
                dirty_ = size_;
            }
            data_ = static_cast<char*>(pages);
            capacity_ = capacity;
            dirty_ = std::min(dirty_, capacity);
            mapped_ = true;
            return;
        }
#endif
        void* block = std::realloc(data_, capacity);
        if (!block) throw std::bad_alloc();
        data_ = static_cast<char*>(block);
        dirty_ = capacity_ = capacity;
    }

    char* data_ = nullptr;
    size_t size_ = 0, capacity_ = 0;
    size_t dirty_ = 0;  // bytes from here on are known to be zero
    bool mapped_ = false;
};

template <class T>
class Buffer {
public:
    Buffer() = default;
    explicit Buffer(size_t size) { resize(size); }

    T* data() const { return reinterpret_cast<T*>(bytes_.data()); }
    T* begin() const { return data(); }
    T* end() const { return data() + size(); }
    T& operator[](size_t index) const { return data()[index]; }
    size_t size() const { return bytes_.size() / sizeof(T); }
    size_t memory() const { return bytes_.size(); }

    void resize(size_t size) { bytes_.resize(size * sizeof(T)); }
    void push_back(const T& value) {
        resize(size() + 1);
        end()[-1] = value;
    }

private:
    Bytes bytes_;
};

}  // namespace ivm
