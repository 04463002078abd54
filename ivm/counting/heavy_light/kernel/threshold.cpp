#include "threshold.hpp"

#include <cmath>

namespace ivm {
namespace {

// Nanoseconds, fitted on graphs of about a million tuples. Only their ratios matter.
constexpr double BASE = 600;   // finding the tuple and editing two lists
constexpr double CELL = 15;    // one cell of a table
constexpr double RUN = 7;      // and one of the many that a heavy vertex has close together
constexpr double LIST = 55;    // reaching one more list
constexpr double PROBE = 22;   // one test in a hash set
constexpr double SCAN = 2.5;   // one entry of a list against the marks
constexpr double STEP = 17;    // one step of `work` in a change, whatever its kind
constexpr double SETUP = 5e4;  // a recount of nothing
constexpr double COPY = 40;    // one tuple of a recount, in the parts that use one thread
constexpr double ROW = 180;    // and in the others
constexpr double FILL = 2;     // one wedge of a recount
constexpr double BYTE = 0.9;   // making one byte of a table
// The tables must pay for themselves within this many changes for each tuple.
constexpr double HORIZON = 0.5;
// A threshold in use gives way only to one that is this much cheaper.
constexpr double INERTIA = 0.85;
// A vertex with fewer neighbours on a side is never worth a row of the tables.
constexpr double LOWEST_HEAVY = 4;

// Sums over a class of vertices, of their degree on one side and of its square.
struct Moments {
    double ends = 0, squares = 0;
};

// The model: a change falls on a random tuple, and each neighbour of a vertex is a random end of a tuple.
struct Model {
    double h, l;  // the chance that an end is heavy, or light
    double dl;    // the neighbours of a light end on one side
    double dhh;   // the heavy neighbours of a heavy end
};

// `below` holds running sums by bucket: from the light vertices to all of them.
Model model_of(std::span<const Moments> below, double slots) {
    const Moments light = below.front();
    const double ends = below.back().ends, l = light.ends / ends, h = 1 - l;
    double pairs = 0;
    for (size_t i = 1; i < below.size(); ++i) {
        const double own = below[i].ends - below[i - 1].ends;
        if (!own) continue;
        // A hub's heavy neighbours level off: it has each of them at most once.
        const double drawn = (below[i].squares - below[i - 1].squares) / own * h;
        pairs += own * drawn * slots / (drawn + slots);
    }
    return {h, l, light.squares / std::max(light.ends, 1.0), pairs / std::max(ends - light.ends, 1.0)};
}

double change_cost(int length, const Model& model) {
    const auto [h, l, dl, dhh] = model;
    if (length == 3)
        return BASE + h * h * 3 * dhh * SCAN + 2 * h * l * dl * (h * CELL + l * PROBE) + l * l * 3 * dl * SCAN;
    double heavy_heavy = 2 * dhh * RUN;
    double heavy_light = dl * h * CELL + dl * l * (LIST + dl * (h * CELL + l * PROBE));
    double light_light = dl * dl * h * h * CELL + dl * l * (1 + h) * (LIST + dl * SCAN);
    return BASE + h * h * heavy_heavy + 2 * h * l * heavy_light + l * l * light_light;
}

}  // namespace

Estimate choose_threshold(const Histogram& degrees, const Ring& ring, size_t slot_limit, double pair_bytes,
                          uint32_t current) {
    const double ways = ring.sides / ring.layers;
    std::array<Moments, Histogram::BUCKETS + 1> below{};
    int top = 1;
    for (int bucket = 1; bucket < Histogram::BUCKETS; ++bucket) {
        double vertices = 0;
        for (int layer = 0; layer < ring.layers; ++layer) vertices += degrees.count(layer, bucket);
        double degree = double(Histogram::lowest(bucket) + Histogram::lowest(bucket + 1) - 1) / 2 / ways;
        below[bucket + 1] = {below[bucket].ends + vertices * ways * degree,
                             below[bucket].squares + vertices * ways * degree * degree};
        if (vertices) top = bucket + 1;
    }
    const Moments all = below.back();
    const double tuples = all.ends / 2;

    // Whatever the average says, neither τ nor k may make one change cost more than the bound allows.
    double balanced = ring.length == 4 ? 2 * std::cbrt(tuples) : std::sqrt(tuples);
    double most_slots = 4 * tuples / std::max(balanced, 1.0);
    int first = Histogram::bucket(uint32_t(ways * std::max(balanced, 4 * LOWEST_HEAVY)));
    Estimate best{uint32_t(Histogram::lowest(first)), BASE, 0};
    if (!tuples) return best;

    double best_cost = INFINITY;
    std::array<size_t, MAX_LAYERS> heavy{};
    for (int bucket = std::min(std::max(top, first), Histogram::BUCKETS - 1);
         Histogram::lowest(bucket) >= ways * LOWEST_HEAVY; --bucket) {
        for (int layer = 0; layer < ring.layers; ++layer) heavy[layer] += degrees.count(layer, bucket);
        double slots = double(std::ranges::max(heavy));
        if (slots > double(slot_limit) || (bucket < first && slots > most_slots)) break;
        const Moments light = below[bucket];
        const Model model = model_of(std::span(below).subspan(bucket, std::max(top - bucket, 0) + 1), slots);
        double change = change_cost(ring.length, model);
        double tables = slots * slots * pair_bytes * BYTE;
        double cost = change + tables / (HORIZON * tuples);
        auto threshold = uint32_t(Histogram::lowest(bucket));
        if (threshold == current) cost *= INERTIA;
        if (bucket >= first || cost < best_cost) {
            double products = ring.sides * slots * slots * slots / 2 / MULTIPLY_ADDS_PER_WEDGE;
            double wedges = std::min(all.squares * model.h * model.h / 2, products) + 2 * light.squares;
            best = {threshold, change, tables + FILL * wedges};
            best_cost = cost;
        }
    }
    return best;
}

double cost_of_work(size_t changes, uint64_t work) { return BASE * double(changes) + STEP * double(work); }

double block_cost(size_t changes, double cells, double multiply_adds) {
    return SETUP + BASE * double(changes) + RUN * cells + FILL * multiply_adds / MULTIPLY_ADDS_PER_WEDGE;
}

double recount_cost(const Estimate& estimate, size_t rows, unsigned threads) {
    return SETUP + COPY * double(rows) + (ROW * double(rows) + estimate.count_cost) / std::pow(threads, 0.8);
}

}  // namespace ivm
