// An array of plain data whose new elements are zero, and which grows without being copied once it is large.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <mutex>
#include <new>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace ivm {

constexpr size_t HUGE_PAGE = 1 << 21;

class Bytes {
public:
    Bytes() = default;
    // Starts out in zeroed memory that belongs to another.
    Bytes(char* borrowed, size_t capacity) : data_(borrowed), capacity_(capacity), borrowed_(true) {}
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
        if (!borrowed_) std::free(data_);
    }

    char* data() const { return data_; }
    size_t size() const { return size_; }
    size_t memory() const { return borrowed_ ? 0 : size_; }

    void resize(size_t size) {
        if (size > capacity_) reallocate(std::max(size, capacity_ + capacity_ / 2));
        else if (size < capacity_ / 4 && !borrowed_) reallocate(std::max<size_t>(size, 1));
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
        std::swap(borrowed_, other.borrowed_);
    }

    [[gnu::noinline]] void reallocate(size_t capacity) {
#if defined(__linux__) && !defined(__SANITIZE_ADDRESS__)
        constexpr size_t MAP_FROM = 1 << 18;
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
                if (!std::exchange(borrowed_, false)) std::free(data_);
                dirty_ = size_;
            }
            data_ = static_cast<char*>(pages);
            capacity_ = capacity;
            dirty_ = std::min(dirty_, capacity);
            mapped_ = true;
            return;
        }
#endif
        void* block = std::realloc(borrowed_ ? nullptr : data_, capacity);
        if (!block) throw std::bad_alloc();
        if (std::exchange(borrowed_, false) && size_) std::memcpy(block, data_, size_);
        data_ = static_cast<char*>(block);
        dirty_ = capacity_ = capacity;
    }

    char* data_ = nullptr;
    size_t size_ = 0, capacity_ = 0;
    size_t dirty_ = 0;  // bytes from here on are known to be zero
    bool mapped_ = false, borrowed_ = false;
};

// Zeroed memory for the arrays of a bulk load, freed all at once. Packed together they share huge pages, which
// cost less to fault in and to address than the small pages that each would get alone.
class Arena {
public:
    void expect(size_t bytes) { expected_ = bytes; }
    size_t memory() const { return taken_; }

    char* take(size_t size) {
        constexpr size_t LINE = 64;
        const std::lock_guard lock(mutex_);
        taken_ += size;
#ifdef __SANITIZE_ADDRESS__
        expected_ = 0;  // so that each array keeps its own bounds
#endif
        if (chunks_.empty() || used_ + size > chunks_.back().size()) {
            chunks_.emplace_back().resize(std::max({size, expected_, size_t{1}}));
            used_ = 0;
        }
        return chunks_.back().data() + std::exchange(used_, used_ + (size + LINE - 1) / LINE * LINE);
    }

private:
    std::mutex mutex_;
    std::vector<Bytes> chunks_;
    size_t expected_ = 0, used_ = 0, taken_ = 0;
};

template <class T>
class Buffer {
public:
    Buffer() = default;
    explicit Buffer(size_t size) { resize(size); }
    Buffer(size_t size, Arena& arena) : bytes_(arena.take(size * sizeof(T)), size * sizeof(T)) { resize(size); }

    // For an array that will grow. Leaving the arena is a copy, so a large one gets its own pages from the start.
    static Buffer growing(size_t size, Arena& arena) {
        if (size * sizeof(T) >= HUGE_PAGE) return Buffer(size);
        Buffer buffer(size + size / 16, arena);
        buffer.resize(size);
        return buffer;
    }

    Buffer copy() const {
        Buffer other(size());
        std::copy(begin(), end(), other.begin());
        return other;
    }

    T* data() const { return reinterpret_cast<T*>(bytes_.data()); }
    T* begin() const { return data(); }
    T* end() const { return data() + size(); }
    T& operator[](size_t index) const { return data()[index]; }
    size_t size() const { return bytes_.size() / sizeof(T); }
    // Leaves out what an arena accounts for.
    size_t memory() const { return bytes_.memory(); }

    void resize(size_t size) { bytes_.resize(size * sizeof(T)); }
    void push_back(const T& value) {
        resize(size() + 1);
        end()[-1] = value;
    }

private:
    Bytes bytes_;
};

}  // namespace ivm
