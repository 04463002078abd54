// Bulk load, first half: from batches of changes to the lists of an empty graph.
#pragma once

#include <numeric>
#include <optional>
#include <unordered_map>

#include "graph.hpp"
#include "numbering.hpp"

namespace ivm {

struct KeyPairHash {
    size_t operator()(const std::pair<Key, Key>& keys) const { return mix(mix(keys.first) + keys.second); }
};

// Weight that the graph does not hold: copies beyond the first in a simple graph, and the loops of a triangle.
using ExtraWeights = std::unordered_map<std::pair<Key, Key>, Int128, KeyPairHash>;

inline std::pair<Key, Key> extra_key(Form form, Key left, Key right) {
    return form == Form::undirected && right < left ? std::pair{right, left} : std::pair{left, right};
}

// One side's neighbours, by id, end to end.
template <class Weight>
struct Adjacency {
    Buffer<size_t> starts;
    Buffer<Entry<Weight>> entries;

    Entries<Weight> operator[](Id id) const { return {entries.data() + starts[id], entries.data() + starts[id + 1]}; }
};

template <class Width>
class Loader {
public:
    using Weight = Width::Weight;

    Loader(Graph<Width>& graph, ExtraWeights& extra, const Options& options, ThreadPool& pool)
        : graph_(graph), ring_(graph.ring), extra_(extra), options_(options), pool_(pool) {}

    // Sums the changes by tuple, and gives the graph its vertices with their degrees.
    void gather(std::span<const Batch> batches) {
        split(batches);
        pool_.run(ring_.layers, [&](size_t layer, unsigned) { intern(int(layer)); });
        size_t ids = 0;
        for (const auto& layer : graph_.layers) ids = std::max<size_t>(ids, layer.end());
        graph_.marks = Buffer<Weight>::growing(ids, graph_.arena);
        pool_.run(ring_.sides, [&](size_t side, unsigned) { group(Side(side)); });
        pool_.run(ring_.relations, [&](size_t relation, unsigned) {
            const Side side = ring_.forward(int(relation));
            if (merge_repeats(side) && ring_.mate(side) != side) merge_repeats(ring_.mate(side));
        });
        rows_ = {};
        rows_arena_.reset();
        for (const auto& [keys, weight] : extra_)
            if (weight < 0 && !options_.is_signed) throw Absent{0, keys.first, keys.second};
        pool_.run(ring_.layers, [&](size_t layer, unsigned) { count_degrees(int(layer)); });
        for (Side side = 0; side < ring_.sides; ++side) graph_.tuples += adjacency[side].entries.size();
        graph_.most_tuples = graph_.tuples /= 2;
    }

    // Seats the vertices of at least this degree, the largest first, and writes the lists with slots ascending.
    void distribute(uint32_t threshold) {
        for (int layer = 0; layer < ring_.layers; ++layer) seat(layer, threshold);
        pool_.run(ring_.sides, [&](size_t side, unsigned) { write_lists(Side(side)); });
    }

    std::array<Adjacency<Weight>, MAX_SIDES> adjacency;
    std::array<Buffer<uint16_t>, MAX_LAYERS> seats;  // each vertex's, packed so that they stay in the cache
    std::array<double, MAX_SIDES> squares{};         // the sum of the squared weights that a forward side lists

private:
    struct Rows {
        std::array<Buffer<int64_t>, 2> ends;  // left and right: keys, then ids
        Buffer<Weight> weights;
    };

    static constexpr size_t AHEAD = 16;

    void split(std::span<const Batch> batches) {
        const bool undirected = options_.form == Form::undirected, cover = undirected && ring_.form != Form::undirected;
        std::array<size_t, MAX_LAYERS> sizes{}, used{};
        for (const Batch& batch : batches)
            for (size_t i = 0; i < batch.size; ++i) sizes[relation_at(batch, i)] += 1 + cover;
        const size_t total = std::reduce(sizes.begin(), sizes.end());
        rows_arena_.emplace().expect(total * (2 * sizeof(Key) + sizeof(Weight)) + 1024);
        arena_.expect(total * 4 * sizeof(Entry<Weight>));
        graph_.arena.expect(total * 4 * sizeof(Entry<Weight>));
        for (int relation = 0; relation < ring_.relations; ++relation) {
            for (auto& column : rows_[relation].ends) column = {sizes[relation], *rows_arena_};
            rows_[relation].weights = {sizes[relation], *rows_arena_};
        }
        auto add = [&](int relation, Key left, Key right, int64_t weight) {
            size_t row = used[relation]++;
            if (row == sizes[relation]) throw std::invalid_argument("the array of relations changed while it was read");
            rows_[relation].ends[0][row] = left;
            rows_[relation].ends[1][row] = right;
            rows_[relation].weights[row] = Weight(weight);
        };
        for (const Batch& batch : batches)
            for (size_t i = 0; i < batch.size; ++i) {
                pool_.check(i);
                Key left = batch.left[i], right = batch.right[i];
                int64_t weight = batch.weight[i];
                if (!weight) continue;
                if (undirected && !cover && left == right) {
                    if (options_.simple) continue;
                    if (ring_.length == 4) throw NeedsCover{};
                    if (!(extra_[{left, left}] += weight)) extra_.erase({left, left});
                    continue;
                }
                if (!fits<Weight>(Int128(weight))) throw TooNarrow{};
                add(relation_at(batch, i), left, right, weight);
                if (cover && left != right) add(0, right, left, weight);
            }
        for (int relation = 0; relation < ring_.relations; ++relation) {
            for (auto& column : rows_[relation].ends) column.resize(used[relation]);
            rows_[relation].weights.resize(used[relation]);
        }
    }

    int relation_at(const Batch& batch, size_t index) const {
        int64_t relation = batch.relation[index];
        if (relation < 0 || relation >= ring_.relations) throw NoSuchRelation{relation};
        return int(relation);
    }

    void intern(int layer) {
        std::vector<std::span<int64_t>> columns;
        for (int relation = 0; relation < ring_.relations; ++relation) {
            Side side = ring_.forward(relation);
            auto& [left, right] = rows_[relation].ends;
            if (ring_.layer(side) == layer) columns.emplace_back(left.data(), left.size());
            if (ring_.target(side) == layer) columns.emplace_back(right.data(), right.size());
        }
        graph_.layers[layer].assign(Numbering(columns, pool_).run(), graph_.arena, pool_);
        for (Side side = 0; side < ring_.sides; ++side)
            if (ring_.layer(side) == layer)
                graph_.lists[side] = Buffer<List<Weight>>::growing(graph_.layers[layer].end(), graph_.arena);
    }

    // A counting sort by owner.
    void group(Side side) {
        const Rows& rows = rows_[ring_.relation(side)];
        const size_t size = rows.weights.size();
        const int first = ring_.is_backward(side), last = ring_.form == Form::undirected ? 1 : first;
        auto& [starts, entries] = adjacency[side];
        starts = {size_t(graph_.layers[ring_.layer(side)].end()) + 2, arena_};
        for (int end = first; end <= last; ++end)
            for (int64_t owner : rows.ends[end]) ++starts[owner + 2];
        for (size_t id = 1; id < starts.size(); ++id) starts[id] += starts[id - 1];
        entries = {starts.end()[-1], arena_};
        for (int end = first; end <= last; ++end)
            pool_.each(size, [size, owners = rows.ends[end].data(), others = rows.ends[1 - end].data(),
                              weights = rows.weights.data(), next = starts.data() + 1, out = entries.data()](size_t i) {
                if (i + 2 * AHEAD < size) {
                    fetch(next + owners[i + 2 * AHEAD]);
                    fetch(out + next[owners[i + AHEAD]]);
                }
                out[next[owners[i]]++] = {Id(others[i]), weights[i]};
            });
    }

    // Returns whether any entry changed.
    bool merge_repeats(Side side) {
        auto& [starts, entries] = adjacency[side];
        const Id owners = graph_.layers[ring_.layer(side)].end();
        Buffer<uint32_t> place(graph_.layers[ring_.target(side)].end());  // 1 + its index among the owner's
        size_t kept = 0;
        double sum = 0;
        bool changed = false;
        for (Id owner = 0; owner < owners; ++owner) {
            pool_.check(owner);
            size_t start = kept, end = kept;
            for (auto entry : adjacency[side][owner]) {
                if (!place[entry.id]) {
                    entries[end++] = entry;
                    place[entry.id] = uint32_t(end - start);
                } else if (Weight& total = entries[start + place[entry.id] - 1].weight;
                           __builtin_add_overflow(total, entry.weight, &total)) {
                    throw TooNarrow{};
                }
            }
            for (size_t i = start; i < end; ++i) {
                auto entry = entries[i];
                place[entry.id] = 0;
                if (entry.weight != 1) {
                    const Weight held = admit(side, owner, entry);
                    changed |= held != std::exchange(entry.weight, held);
                    if (!held) continue;
                }
                sum += double(entry.weight) * double(entry.weight);
                entries[kept++] = entry;
            }
            starts[owner] = start;
        }
        starts[owners] = kept;
        changed |= kept < entries.size();
        entries.resize(kept);
        squares[side] = sum < 0x1p52 ? sum : sum * (1 + 0x1p-16);
        return changed;
    }

    // The weight that the graph holds for a tuple of this total.
    Weight admit(Side side, Id owner, Entry<Weight> entry) {
        bool absent = entry.weight < 0 && !options_.is_signed, repeated = entry.weight > 1 && options_.simple;
        if (!absent && !repeated) return entry.weight;
        Key left = graph_.vertex(ring_.layer(side), owner).key, right = graph_.vertex(ring_.target(side), entry.id).key;
        if (ring_.is_backward(side)) return absent ? entry.weight : 1;
        if (absent) throw Absent{ring_.relation(side), left, right};
        if (ring_.form != Form::undirected || left < right) extra_[{left, right}] = entry.weight - 1;
        return 1;
    }

    void count_degrees(int layer) {
        Side side = ring_.forward(layer);
        for (Id id = 1; id < graph_.layers[layer].end(); ++id) {
            auto degree = uint32_t(adjacency[side][id].size() + (ring_.layered ? adjacency[side + 1][id].size() : 0));
            graph_.vertex(layer, id).degree = degree;
            graph_.degrees.move(layer, 0, degree);
            if (degree) continue;
            graph_.layers[layer].hide(id);
            graph_.recycle(layer, id);
        }
    }

    void seat(int layer, uint32_t threshold) {
        seats[layer].resize(graph_.layers[layer].end());
        std::vector<Id> heavy;
        auto degree = [&](Id id) { return graph_.vertex(layer, id).degree; };
        for (Id id = 1; id < graph_.layers[layer].end(); ++id)
            if (degree(id) >= threshold) heavy.push_back(id);
        std::ranges::stable_sort(heavy, std::greater{}, degree);
        heavy.resize(std::min(heavy.size(), graph_.slot_limit));
        graph_.resize_layer(layer, heavy.size());
        for (Id slot = 0; slot < heavy.size(); ++slot) {
            graph_.seated[layer][slot] = heavy[slot];
            seats[layer][heavy[slot]] = graph_.vertex(layer, heavy[slot]).seat = uint16_t(slot + 1);
        }
    }

    void write_lists(Side side) {
        const int layer = ring_.layer(side), target = ring_.target(side);
        const Id owners = graph_.layers[layer].end();
        const uint16_t *owner_seats = seats[layer].data(), *target_seats = seats[target].data();
        const Adjacency<Weight>&own = adjacency[side], &facing = adjacency[ring_.mate(side)];

        Buffer<uint16_t> heavy(owners);
        for (Id id : graph_.seated[target])
            for (auto entry : facing[id]) ++heavy[entry.id];
        auto listed = [&](Id id) { return owner_seats[id] ? heavy[id] : own[id].size(); };
        size_t room = 0;
        for (Id id = 1; id < owners; ++id) room += List<Weight>::slab_room(listed(id));

        Entry<Weight>*slab = Buffer<Entry<Weight>>(room, graph_.arena).data(), discarded;
        Buffer<Entry<Weight>*> next(owners);  // where each list's next heavy neighbour goes
        for (Id id = 1; id < owners; ++id) {
            pool_.check(id);
            next[id] = graph_.list(side, id).borrow(slab, heavy[id], listed(id));
            if (owner_seats[id]) {
                pool_.check();
                auto& set = graph_.sets[side][owner_seats[id] - 1];
                set.reserve(own[id].size() - heavy[id], graph_.arena);
                for (auto entry : own[id])
                    if (!target_seats[entry.id]) set.put(entry);
                continue;
            }
            Entry<Weight>* out = next[id] + heavy[id];
            for (auto entry : own[id]) {
                Entry<Weight>* places[] = {&discarded, out};
                bool light = !target_seats[entry.id];
                *places[light] = entry;
                out += light;
            }
        }
        for (Id slot = 0; slot < graph_.seated[target].size(); ++slot) {
            pool_.check();
            const Entries<Weight> ends = facing[graph_.seated[target][slot]];
            for (size_t i = 0; i < ends.size(); ++i) {
                if (i + 2 * AHEAD < ends.size()) {
                    fetch(&next[ends[i + 2 * AHEAD].id]);
                    fetch(next[ends[i + AHEAD].id]);
                }
                *next[ends[i].id]++ = {slot, ends[i].weight};
            }
        }
    }

    Graph<Width>& graph_;
    const Ring& ring_;
    ExtraWeights& extra_;
    const Options& options_;
    ThreadPool& pool_;
    Arena arena_;
    std::optional<Arena> rows_arena_;
    std::array<Rows, MAX_LAYERS> rows_;
};

}  // namespace ivm
