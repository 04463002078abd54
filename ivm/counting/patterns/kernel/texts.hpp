// Numbers strings of bytes from 0, so that a value of any type fits an int64 cell. None is ever forgotten.
#pragma once

#include <string_view>

#include "native/basics.hpp"
#include "native/buffer.hpp"

namespace ivm {

class Texts {
public:
    size_t size() const { return ends_.size() - 1; }
    size_t memory() const { return bytes_.memory() + ends_.memory() + places_.memory(); }

    std::string_view operator[](size_t number) const {
        return {bytes_.data() + ends_[number], ends_[number + 1] - ends_[number]};
    }

    int64_t intern(std::string_view text) {
        Id& place = find(text);
        if (place) return place - 1;
        if (size() + 1 == UINT32_MAX) throw std::bad_alloc();
        const size_t start = ends_[size()];
        bytes_.resize(start + text.size());
        std::ranges::copy(text, bytes_.data() + start);
        ends_.push_back(bytes_.size());
        place = Id(size());
        if (3 * size() > 2 * places_.size()) grow();
        return int64_t(size() - 1);
    }

private:
    Id& find(std::string_view text) const {
        for (size_t at = std::hash<std::string_view>{}(text);; ++at) {
            Id& place = places_[at & (places_.size() - 1)];
            if (!place || (*this)[place - 1] == text) return place;
        }
    }

    void grow() {
        places_ = Buffer<Id>(2 * places_.size());
        for (size_t number = 0; number < size(); ++number) find((*this)[number]) = Id(number + 1);
    }

    Buffer<char> bytes_;
    Buffer<size_t> ends_{1};
    Buffer<Id> places_{16};  // open addressing; a number plus one, or 0
};

}  // namespace ivm
