// The engine at the width IVM_WIDTH. This file is compiled once for each.
#include "blocks.hpp"
#include "lookahead.hpp"
#include "recount.hpp"

namespace ivm {
namespace {

template <class Width>
class HeavyLight final : public Engine {
public:
    using Weight = Width::Weight;
    using Sum = Width::Sum;

    HeavyLight(const Options& options, bool cover, const Host& host, Statistics& statistics)
        : options_(options),
          host_(host),
          statistics_(statistics),
          cover_(cover),
          graph_(Ring(options.length, cover ? Form::bipartite : options.form), options.memory_limit),
          paths_(graph_, statistics),
          classes_(graph_, paths_, options, statistics),
          total_(graph_, classes_, extra_, options) {}

    void load(std::span<const Batch> batches) override {
        size_t rows = 0;
        for (const Batch& batch : batches) rows += batch.size;
        ThreadPool pool(threads_for(rows), host_.poll);
        Loader<Width> loader(graph_, extra_, options_, pool);
        loader.gather(batches);
        for (int relation = 0; relation < ring_.relations; ++relation)
            squares_[relation] = loader.squares[ring_.forward(relation)] / (ring_.form == Form::undirected ? 2 : 1);
        if (!options_.simple)
            for (const auto& [keys, weight] : extra_) squares_[0] = replace_square(squares_[0], 0, double(weight));
        if (!holds(squares_)) throw TooNarrow{};
        classes_.choose(0);
        loader.distribute(classes_.estimate().threshold);
        total_.start(Recount<Width>(graph_, loader, options_, host_, pool, statistics_).run(), loader, pool);
        statistics_.work += rows;
        for (Id id = 1; cover_ && id < graph_.layers[0].end(); ++id)
            if (const auto& vertex = graph_.vertex(0, id); vertex.degree)
                cover_loops_ += classes_.weight(0, id, graph_.layers[1].find(vertex.key)) != 0;
    }

    void change(int64_t relation, Key left, Key right, Int128 weight) override {
        make_change(relation, left, right, weight, lookahead_.single(relation, left, right));
    }

    void run(const Batch& batch, size_t& done, size_t end, int64_t* counts) override {
        const size_t first = done, work = statistics_.work;
        if (!run_relayed(batch, done, end, counts)) run_until(WORK_BETWEEN_POLLS, batch, done, end, counts);
        if (done > first) pace_ = (statistics_.work - work) / (done - first);
    }

    bool multiply(const Batch& batch, Changes& made, Changes& rest) override {
        Blocks<Width> blocks(graph_, classes_, options_, host_);
        const double budget = options_.recount == Choice::never ? INFINITY : recount_cost(batch.size);
        if (!blocks.plan(batch, budget, made, rest)) return false;
        blocks.make(batch, total_, squares_, statistics_, made, rest);
        return true;
    }

    Big paths(int64_t relation, Key left, Key right) override {
        Side side = side_of(relation);
        Id u = graph_.layers[ring_.layer(side)].find(left), v = graph_.layers[ring_.target(side)].find(right);
        if (!u || !v) return 0;
        Sum closing = paths_.close(side, u, v, 0, 0) - total_.revisiting(side, u, v);
        return classes_.in_transit() ? closing + classes_.missed(side, u, v) : closing;
    }

    Big count() const override { return total_.value(); }

    size_t tuples() const override {
        return cover_ ? (graph_.tuples + cover_loops_) / 2 : graph_.tuples + (options_.simple ? 0 : extra_.size());
    }

    bool oversized() const override {
        constexpr size_t SLACK = 4096;
        size_t ids = 0, vertices = 0;
        for (const auto& layer : graph_.layers) ids += layer.end(), vertices += layer.size();
        return ids > 4 * vertices + SLACK || graph_.most_tuples > 4 * graph_.tuples + SLACK;
    }

    void dump(Changes& tuples) const override {
        tuples.reserve(tuples.size() + graph_.tuples + extra_.size());
        for (int relation = 0; relation < ring_.relations; ++relation) {
            Side side = ring_.forward(relation);
            for (Id u = 1; u < graph_.layers[ring_.layer(side)].end(); ++u) {
                if (u % 4096 == 0) host_.poll();
                Key left = graph_.vertex(ring_.layer(side), u).key;
                graph_.each_neighbour(side, u, [&](Id v, Weight weight) {
                    Key right = graph_.vertex(ring_.target(side), v).key;
                    if (options_.form != Form::undirected || left <= right) tuples.add(relation, left, right, weight);
                });
            }
        }
        for (const auto& [keys, weight] : extra_) tuples.add(0, keys.first, keys.second, weight);
    }

    Census census() const override {
        constexpr size_t MAP_NODE = 64;
        Census census;
        census.tuples = tuples();
        census.memory =
            sizeof(*this) + graph_.memory() + extra_.size() * MAP_NODE + extra_.bucket_count() * sizeof(void*);
        if (relay_) census.memory += relay_->memory();
        census.table_memory = graph_.table_memory_for(graph_.slots);
        census.threshold = classes_.promote_at();
        census.slots = graph_.slots;
        census.slot_limit = graph_.slot_limit;
        census.joined_tables = graph_.joined_tables;
        census.bits = Width::BITS;
        for (int layer = 0; layer < ring_.layers; ++layer) {
            census.vertices += graph_.layers[layer].size();
            census.ids += graph_.layers[layer].end() - 1;
            census.heavy.push_back(graph_.heavy_count(layer));
        }
        return census;
    }

    size_t largest_light_degree() const override {
        uint32_t largest = 0;
        for (int layer = 0; layer < ring_.layers; ++layer)
            for (Id id = 1; id < graph_.layers[layer].end(); ++id)
                if (const auto& vertex = graph_.vertex(layer, id); !vertex.heavy())
                    largest = std::max(largest, vertex.degree);
        return largest;
    }

    double change_cost() const override { return classes_.estimate().change_cost * (cover_ ? 2 : 1); }
    double recount_cost(size_t changes) const override {
        const size_t rows = graph_.tuples + changes * (cover_ ? 2 : 1);
        return ivm::recount_cost(classes_.estimate(), rows, threads_for(rows));
    }

private:
    static constexpr uint64_t WORK_BETWEEN_POLLS = (1 << 23) / Width::BITS;

    void run_until(uint64_t work, const Batch& batch, size_t& done, size_t end, int64_t* counts) {
        for (const uint64_t stop = statistics_.work + work; done < end && statistics_.work < stop;) {
            const size_t i = done;
            make_change(batch.relation[i], batch.left[i], batch.right[i], batch.weight[i], lookahead_.batch(batch, i));
            ++done;
            if (!counts) continue;
            if (!fits<int64_t>(total_.value())) throw Overflow{};
            counts[i] = int64_t(Int128(total_.value()));
            if (!paths_.relay) continue;
            // Without the gains that are still to come, the total has no bound of its own.
            if (++relayed_; counts[i] >> 60 != counts[i] >> 63) return;
        }
    }

    // As `run`, with a second thread. Returns false, and does nothing, unless that would pay.
    bool run_relayed(const Batch& batch, size_t& done, size_t end, int64_t* counts) {
        if constexpr (Width::RELAYS) {
            constexpr size_t FEWEST_CHANGES = 512, SLOWEST_PACE = 100, CELLS = 1 << 13, FORCED_CELLS = 32;
            const bool pays = options_.threshold || (end - done >= FEWEST_CHANGES && pace_ >= SLOWEST_PACE);
            if (!pays || !counts || options_.threads < 2 || ring_.length != 4 || !graph_.slots) return false;
            try {
                if (!relay_) relay_ = std::make_unique<Relay<Width>>(options_.threshold ? FORCED_CELLS : CELLS);
            } catch (const std::bad_alloc&) {
                return false;
            }
            graph_.before_resize = [relay = relay_.get()] { relay->drain(); };
            paths_.relay = relay_.get();
            relayed_ = 0;
            auto settle = [&, first = done] {
                std::exchange(paths_.relay, nullptr)->stop();
                Sum gained = 0;
                for (size_t i = first; i < done; ++i) counts[i] += gained += relay_->take_gain(i - first);
                total_.add(gained);
                statistics_.relayed += done - first;
            };
            try {
                run_until(8 * WORK_BETWEEN_POLLS, batch, done, std::min(end, done + relay_->MOST_CHANGES), counts);
            } catch (...) {
                settle();
                throw;
            }
            settle();
        }
        return Width::RELAYS;
    }

    // What the relay's next updates sum counts for the change at hand, as if that were of this size.
    void credit(Weight step) {
        if constexpr (Width::RELAYS)
            if (paths_.relay) paths_.relay->credit(relayed_, Sum(step) * total_.symmetry());
    }

    unsigned threads_for(size_t rows) const {
        constexpr size_t WORTH_THREADS = 20'000;
        return rows < WORTH_THREADS && !options_.threshold ? 1 : options_.threads;
    }

    Side side_of(int64_t relation) const {
        if (relation < 0 || relation >= ring_.relations) throw NoSuchRelation{relation};
        return ring_.forward(int(relation));
    }

    // In a symmetric form each tuple stands for up to two entries of the one matrix, all round the ring.
    bool holds(Squares squares) const {
        if (!ring_.layered) std::fill_n(squares.begin(), ring_.length, 2 * squares[0]);
        return Width::holds(squares);
    }

    void make_change(int64_t relation, Key left, Key right, Int128 weight, Guess guess) {
        Side side = side_of(relation);
        if (!weight) return;
        if (options_.form == Form::undirected && left == right && !cover_) return change_loop(left, weight);
        int appeared = change_tuple(side, left, right, weight, guess, true);
        if (!cover_) return;
        if (left == right) cover_loops_ += appeared;
        else change_tuple(side, right, left, weight, {}, false);
    }

    // Returns 1 if the tuple appeared and -1 if it vanished. The mirror image of a tuple needs no `checks`.
    int change_tuple(Side side, Key left, Key right, Int128 weight, Guess guess, bool checks) {
        const int layer = ring_.layer(side), target = ring_.target(side);
        if (classes_.in_transit()) guess = {};  // it may name the twin that is hidden
        const Id u = graph_.intern(layer, left, guess[0]), v = graph_.intern(target, right, guess[1]);
        if (classes_.in_transit()) classes_.claim(side, u, v);
        const Weight before = graph_.take(side, u, v);
        auto settle = [&](Weight held) {
            graph_.put(side, u, v, held);
            classes_.review(layer, u);
            classes_.review(target, v);
        };

        Int128 wanted = before + weight;
        if (options_.simple && (wanted > 1 || (before && !extra_.empty()))) wanted = keep_copies(left, right, wanted);
        Squares squares = squares_;
        double rounded = fits<int64_t>(wanted) ? double(int64_t(wanted)) : double(wanted);
        squares[layer] = replace_square(squares[layer], double(before), rounded);
        if (checks && wanted < 0 && !options_.is_signed) {
            settle(before);
            throw Absent{layer, left, right};
        }
        if (checks && !holds(squares)) {
            settle(before);
            throw TooNarrow{};
        }
        squares_[layer] = squares[layer];

        const Weight after = Weight(wanted);
        if (after != before) {
            credit(after - before);
            Sum closing = paths_.close(side, u, v, before, after - before);
            if (classes_.in_transit()) closing += classes_.missed(side, u, v);
            credit(0);
            total_.change(side, u, v, before, after, closing);
        } else {
            ++statistics_.work;
        }
        settle(after);
        classes_.advance();
        return (after != 0) - (before != 0);
    }

    // `wanted` leaves out the edge's extra copies. Returns the weight for the graph; below zero, nothing changed.
    [[gnu::noinline]] Int128 keep_copies(Key left, Key right, Int128 wanted) {
        auto key = extra_key(options_.form, left, right);
        auto found = extra_.find(key);
        if (found != extra_.end()) wanted += found->second;
        if (wanted > 1 && found != extra_.end()) found->second = wanted - 1;
        else if (wanted > 1) extra_.emplace(key, wanted - 1);
        else if (wanted >= 0 && found != extra_.end()) extra_.erase(found);
        return std::min<Int128>(wanted, 1);
    }

    [[gnu::noinline]] void change_loop(Key key, Int128 weight) {
        ++statistics_.work;
        if (options_.simple) return;
        auto found = extra_.find({key, key});
        Int128 before = found == extra_.end() ? 0 : found->second, after = before + weight;
        if (after < 0 && !options_.is_signed) throw Absent{0, key, key};
        if (ring_.length == 4) throw NeedsCover{};
        Squares squares{replace_square(squares_[0], double(before), double(after))};
        if (!holds(squares)) throw TooNarrow{};
        squares_ = squares;
        if (after) extra_[{key, key}] = after;
        else extra_.erase(found);
        total_.change_loop(key, Sum(before), Sum(after));
    }

    const Options& options_;
    const Host& host_;
    Statistics& statistics_;
    const bool cover_;
    Graph<Width> graph_;
    const Ring& ring_ = graph_.ring;
    Lookahead<Width> lookahead_{graph_};
    Paths<Width> paths_;
    Classes<Width> classes_;
    ExtraWeights extra_;
    Total<Width> total_;
    Squares& squares_ = graph_.squares;
    size_t cover_loops_ = 0;
    std::unique_ptr<Relay<Width>> relay_;
    size_t relayed_ = 0;  // changes since the relay was set
    uint64_t pace_ = 0;   // the work of a change in the last run
};

}  // namespace

template <class Width>
std::unique_ptr<Engine> make_engine(const Options& options, bool cover, const Host& host, Statistics& statistics) {
    return std::make_unique<HeavyLight<Width>>(options, cover, host, statistics);
}

template std::unique_ptr<Engine> make_engine<IVM_WIDTH>(const Options&, bool, const Host&, Statistics&);

}  // namespace ivm
