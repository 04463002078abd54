// The wedges among heavy vertices as matrix products, through the host's BLAS.
#pragma once

#include "graph.hpp"

namespace ivm {

// A product is made this many rows at a time, so that an interrupt is heard in between.
constexpr size_t BAND = 256;

// One band of `Host::multiply`, with its poll and its work.
inline void multiply_band(const Host& host, Statistics& statistics, float* left, float* right, float* product,
                          size_t rows, size_t inner, size_t columns) {
    host.poll();
    host.multiply(left, right, product, rows, inner, columns);
    statistics.work += rows * inner * columns;
    statistics.multiplication_work += rows * inner * columns;
}

// W = R · R' for the heavy vertices of one layer and one side: as much of each row as that vertex has to write.
template <class Width>
class HeavyWedges {
public:
    // Single precision is exact if no partial sum can pass 2^24. Cauchy-Schwarz bounds them by the rows' norms.
    static bool is_exact(const Graph<Width>& graph) {
        for (Side side = 0; side < graph.ring.sides; ++side)
            for (Id id : graph.seated[graph.ring.layer(side)]) {
                double squares = 0;
                for (auto entry : graph.list(side, id).heavy()) squares += double(entry.weight) * double(entry.weight);
                if (squares >= 0x1p24) return false;
            }
        return true;
    }

    // Whether the products beat going wedge by wedge.
    static bool pays(const Graph<Width>& graph) {
        constexpr double WEDGES_PER_CELL = 3;
        const Ring& ring = graph.ring;
        double sparse = 0, dense = 0;
        for (Side side = 0; side < ring.sides; ++side) {
            const Side back = ring.back(side);
            for (Id id : graph.seated[ring.layer(side)])
                sparse += double(graph.list(side, id).heavy().size() * graph.list(back, id).heavy().size()) / 2;
            double rows = double(graph.seated[ring.target(side)].size()),
                   inner = double(graph.seated[ring.layer(side)].size()),
                   columns = double(graph.seated[ring.target(back)].size());
            dense += rows * std::min(columns, (columns + BAND) / 2) * inner / MULTIPLY_ADDS_PER_WEDGE;
            dense += (rows + columns) * inner * WEDGES_PER_CELL;
        }
        return dense < sparse;
    }

    HeavyWedges() = default;
    HeavyWedges(const Graph<Width>& graph, Side side, const Host& host, Statistics& statistics) {
        const Ring& ring = graph.ring;
        const Side facing = ring.mate(ring.onward(side));
        const size_t rows = graph.seated[ring.layer(side)].size(), inner = graph.seated[ring.target(side)].size();
        columns_ = inner ? graph.seated[ring.layer(facing)].size() : 0;
        if (!rows || !columns_) return;
        const Buffer<float> left = dense(graph, side), right = dense(graph, facing);
        cells_.resize(start(rows - 1) + width(rows - 1));
        for (size_t from = 0; from < rows; from += BAND)
            multiply_band(host, statistics, &left[from * inner], right.data(), &cells_[start(from)],
                          std::min(BAND, rows - from), inner, width(from));
        ++statistics.products;
    }

    // Reaches at least to the diagonal, or to the last column.
    std::span<const float> row(size_t slot) const { return {cells_.data() + start(slot), width(slot)}; }

private:
    size_t width(size_t slot) const { return std::min(columns_, (slot / BAND + 1) * BAND); }
    size_t start(size_t slot) const {
        size_t cells = slot % BAND * width(slot);
        for (size_t band = 0; band < slot / BAND; ++band) cells += BAND * width(band * BAND);
        return cells;
    }

    static Buffer<float> dense(const Graph<Width>& graph, Side side) {
        const Buffer<Id>& owners = graph.seated[graph.ring.layer(side)];
        const size_t width = graph.seated[graph.ring.target(side)].size();
        Buffer<float> matrix(owners.size() * width);
        for (size_t row = 0; row < owners.size(); ++row)
            for (auto [slot, weight] : graph.list(side, owners[row]).heavy())
                matrix[row * width + slot] = float(weight);
        return matrix;
    }

    Buffer<float> cells_;
    size_t columns_ = 0;
};

}  // namespace ivm
