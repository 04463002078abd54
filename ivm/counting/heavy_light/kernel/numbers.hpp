// The three widths of arithmetic, and the bound that says which of them is exact.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <type_traits>

#include "native/basics.hpp"

namespace ivm {

// Two's complement in 640 bits: room for any sum of products of four 128-bit weights.
class Big {
public:
    Big() = default;
    Big(Int128 value) {
        limbs_.fill(value < 0 ? ~uint64_t{0} : 0);
        limbs_[0] = uint64_t(value);
        limbs_[1] = uint64_t(value >> 64);
    }

    explicit operator Int128() const { return Int128(Unsigned128(limbs_[1]) << 64 | limbs_[0]); }
    uint64_t lowest_limb() const { return limbs_[0]; }
    bool operator==(const Big&) const = default;

    Big& operator+=(const Big& other) {
        Unsigned128 carry = 0;
        for (int i = 0; i < LIMBS; ++i, carry >>= 64)
            limbs_[i] = uint64_t(carry += Unsigned128(limbs_[i]) + other.limbs_[i]);
        return *this;
    }
    Big& operator-=(const Big& other) {
        Unsigned128 carry = 1;
        for (int i = 0; i < LIMBS; ++i, carry >>= 64)
            limbs_[i] = uint64_t(carry += Unsigned128(limbs_[i]) + ~other.limbs_[i]);
        return *this;
    }
    friend Big operator+(Big a, const Big& b) { return a += b; }
    friend Big operator-(Big a, const Big& b) { return a -= b; }

    [[gnu::noinline]] friend Big operator*(const Big& a, const Big& b) {
        Big product = 0;
        for (int i = 0; i < LIMBS; ++i) {
            if (!a.limbs_[i]) continue;
            Unsigned128 carry = 0;
            for (int j = 0; i + j < LIMBS; ++j, carry >>= 64) {
                carry += Unsigned128(a.limbs_[i]) * b.limbs_[j] + product.limbs_[i + j];
                product.limbs_[i + j] = uint64_t(carry);
            }
        }
        return product;
    }

    // Rounds down.
    friend Big operator>>(Big a, int bits) {
        for (int i = 0; i + 1 < LIMBS; ++i) a.limbs_[i] = a.limbs_[i] >> bits | a.limbs_[i + 1] << (64 - bits);
        a.limbs_.back() = uint64_t(int64_t(a.limbs_.back()) >> bits);
        return a;
    }

private:
    static constexpr int LIMBS = 10;
    std::array<uint64_t, LIMBS> limbs_;
};

template <class Target, class Source>
bool fits(const Source& value) {
    return Source(Target(Int128(value))) == value;
}

// For each relation of the ring, at least the sum of its squared weights. By Cauchy-Schwarz, a sum over the
// paths through some relations is at most the product of the square roots of their entries here.
using Squares = std::array<double, 4>;

// A count in a table. With a `Rest`, the cell is short and the rest of a large count lies elsewhere; see `Cells`.
template <class Value_, class Rest_ = void>
struct Count {
    using Value = Value_;
    using Rest = Rest_;
    static constexpr bool SPLIT = !std::is_void_v<Rest>;

    std::conditional_t<SPLIT, int16_t, Value> stored;
};

// A width names the types of a tuple's weight, of a count of wedges, of a count of longer paths, and of the cells.
struct Narrow {
    using Weight = int32_t;
    using Wedges = int32_t;
    using Sum = int64_t;
    using Pair = Count<Wedges, int16_t>;
    struct Link : Count<Sum, int32_t> {
        int16_t weight;
    };
    static constexpr int BITS = 32;
    static constexpr bool RELAYS = true;  // whether a second thread may take the table of pairs

    // Weights stay below 2^15, wedges below 2^30, 3-paths below 2^45 and the count below 2^60.
    static bool holds(const Squares& squares) { return std::ranges::max(squares) < 0x1p30; }
};

struct Wide {
    using Weight = int64_t;
    using Wedges = Int128;
    using Sum = Int128;
    using Pair = Count<Wedges>;
    struct Link : Count<Sum> {
        Weight weight;
    };
    static constexpr int BITS = 128;
    static constexpr bool RELAYS = false;

    static bool holds(const Squares& squares) {
        double product = 1;
        for (double square : squares) product *= std::max(square, 1.0);
        return product < 0x1p244 && std::ranges::max(squares) < 0x1p122;
    }
};

struct Huge {
    using Weight = Int128;
    using Wedges = Big;
    using Sum = Big;
    using Pair = Count<Wedges>;
    struct Link : Count<Sum> {
        Weight weight;
    };
    static constexpr int BITS = 640;
    static constexpr bool RELAYS = false;

    static bool holds(const Squares&) { return true; }
};

// The new upper bound on a sum of squares after one term changed. Exact while doubles are.
inline double replace_square(double squares, double before, double after) {
    double largest = squares + after * after;
    return largest - before * before + (largest < 0x1p52 ? 0 : largest * 0x1p-48);
}

}  // namespace ivm
