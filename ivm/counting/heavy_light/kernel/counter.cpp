#include "counter.hpp"

#include "threshold.hpp"

namespace ivm {

Counter::Counter(const Options& options, Host host)
    : options_(options), host_(std::move(host)), engine_(new_engine(0, false)) {}

std::unique_ptr<Engine> Counter::new_engine(int width, bool cover) {
    auto make = std::array{make_engine<Narrow>, make_engine<Wide>, make_engine<Huge>}.at(width);
    return make(options_, cover, host_, statistics_);
}

Big Counter::update(int64_t relation, Key left, Key right, int64_t weight) {
    engine();
    change(relation, left, right, weight);
    if (weight < 0) release_if_empty();
    return engine_->count();
}

void Counter::apply(const Batch& batch, int64_t* counts) {
    engine();
    size_t done = 0;
    try {
        run(batch, done, batch.size, counts);
        shrink(batch.size);
    } catch (...) {
        owe_undo(batch.slice(0, done));
        throw;
    }
    release_if_empty();
}

void Counter::absorb(const Batch& batch) {
    engine();
    if (!batch.size) return;
    Changes made, rest;
    try {
        bool multiplied = false;
        if (options_.recount != Choice::always)
            grow_until_it_fits([&] { multiplied = engine_->multiply(batch, made, rest); });
        absorb_rest(multiplied ? rest.batch() : batch);
    } catch (...) {
        rest = {};  // its memory is enough for the undoing
        owe_undo(made.batch());
        throw;
    }
    try {
        shrink(batch.size);
    } catch (...) {
        owe_undo(batch);
        throw;
    }
    release_if_empty();
}

Big Counter::paths(int64_t relation, Key left, Key right) {
    if (options_.form == Form::layered) return engine().paths(relation, left, right);
    Big before = engine().count();
    change(relation, left, right, 1);
    const int64_t one = 1;
    owe_undo({&relation, &left, &right, &one, 1});
    return engine_->count() - before;
}

template <class Step>
void Counter::grow_until_it_fits(Step step) {
    for (;;) {
        try {
            return step();
        } catch (const TooNarrow&) {
            ++statistics_.widenings;
            rebuild({}, width_ + 1, cover_);
        } catch (const NeedsCover&) {
            rebuild({}, width_, true);
        } catch (const std::bad_alloc&) {
            broken_ = true;
            ready_ = false;
            engine_.reset();
            throw;
        }
    }
}

void Counter::change(int64_t relation, Key left, Key right, Int128 weight) {
    grow_until_it_fits([&] { engine_->change(relation, left, right, weight); });
}

void Counter::run(const Batch& batch, size_t& done, size_t end, int64_t* counts) {
    while (done < end) {
        host_.poll();
        grow_until_it_fits([&] { engine_->run(batch, done, end, counts); });
    }
}

void Counter::absorb_rest(const Batch& batch) {
    bool cheaper = engine_->recount_cost(batch.size) < engine_->change_cost() * double(batch.size);
    if (options_.recount == Choice::by_cost ? cheaper : options_.recount == Choice::always) rebuild(batch, 0, false);
    else absorb_tuples(batch);
}

// Goes tuple by tuple while that looks cheaper than a recount, judging by the work that the tuples really take.
void Counter::absorb_tuples(const Batch& batch) {
    constexpr size_t STRIDE = 256;

    // With the inserts first, a weight falls below zero only if its sum does.
    Changes ordered;
    ordered.reserve(batch.size);
    for (bool inserts : {true, false})
        for (size_t i = 0; i < batch.size; ++i)
            if ((batch.weight[i] > 0) == inserts) ordered.add(batch, i);
    const Batch all = ordered.batch();
    size_t done = 0;
    try {
        for (uint64_t start = statistics_.work; done < all.size;) {
            run(all, done, std::min(done + STRIDE, all.size), nullptr);
            size_t rest = all.size - done;
            double pace = cost_of_work(done, statistics_.work - start) / double(done);
            if (options_.recount == Choice::by_cost && engine_->recount_cost(rest) < pace * double(rest))
                return rebuild(all.slice(done, all.size), 0, false);
        }
    } catch (...) {
        owe_undo(all.slice(0, done));
        throw;
    }
}

// Loads a new engine, of at least this width, with all that the counter holds and the batch. The old one is freed
// first, so that the tables never exist twice; if the load fails, its tuples wait in the backlog.
void Counter::rebuild(const Batch& batch, int width, bool cover) {
    if (engine_) {
        Changes tuples;
        const Batch owed = backlog_.batch();
        for (size_t i = 0; i < owed.size; ++i) tuples.add(owed, i);
        engine_->dump(tuples);
        backlog_ = std::move(tuples);
        engine_.reset();
    }
    ready_ = false;
    for (;;) {
        try {
            std::unique_ptr<Engine> fresh = new_engine(width, cover);
            fresh->load(std::array{backlog_.batch(), batch});
            engine_ = std::move(fresh);
            break;
        } catch (const TooNarrow&) {
            ++statistics_.widenings;
            ++width;
        } catch (const NeedsCover&) {
            cover = true;
        }
    }
    ++statistics_.recounts;
    backlog_ = {};
    width_ = width;
    cover_ = cover;
    ready_ = true;
}

// What was deleted comes back first, so that no weight falls below zero on the way.
void Counter::owe_undo(const Batch& batch) {
    if (broken_ || !batch.size) return;
    ready_ = false;
    broken_ = true;
    backlog_.reserve(backlog_.size() + batch.size);
    for (bool deletes : {true, false})
        for (size_t i = 0; i < batch.size; ++i)
            if ((batch.weight[i] < 0) == deletes) backlog_.add(batch, i, -1);
    broken_ = false;
}

void Counter::catch_up() {
    if (broken_) throw Broken{};
    if (!engine_ || engine_->recount_cost(backlog_.size()) < engine_->change_cost() * double(backlog_.size()))
        return rebuild({}, 0, false);
    const Changes owed = std::exchange(backlog_, {});
    const Batch batch = owed.batch();
    size_t done = 0;
    try {
        run(batch, done, batch.size, nullptr);
    } catch (...) {
        bool broken = std::exchange(broken_, true);
        for (size_t i = done; i < batch.size; ++i) backlog_.add(batch, i);
        broken_ = broken;
        ready_ = false;
        throw;
    }
    ready_ = true;
}

// Gives back the memory of tuples that are gone, if the batch just made was large enough to hide the cost.
void Counter::shrink(size_t changes) {
    if (engine_->tuples() && engine_->tuples() < 4 * changes && engine_->oversized()) rebuild({}, 0, false);
}

void Counter::release_if_empty() {
    constexpr size_t WORTH_RELEASING = 1 << 14;
    if (engine_->tuples() || (!width_ && !cover_ && engine_->census().memory < WORTH_RELEASING)) return;
    try {
        engine_ = new_engine(0, false);
        width_ = 0;
        cover_ = false;
    } catch (const std::bad_alloc&) {
        // The call has succeeded, and the old engine is still right.
    }
}

}  // namespace ivm
