// The counter that Python sees. It owns an engine, replaces it when the data outgrows it, and makes every call
// all or nothing.
#pragma once

#include "engine.hpp"

namespace ivm {

class Counter {
public:
    Counter(const Options& options, Host host);
    Counter(const Counter&) = delete;

    Big update(int64_t relation, Key left, Key right, int64_t weight);
    void apply(const Batch& batch, int64_t* counts);
    void absorb(const Batch& batch);
    Big paths(int64_t relation, Key left, Key right);
    // Takes back a batch that was made. The next call does the work.
    void owe_undo(const Batch& batch);

    // The engine, once it has caught up with what a failed call left to undo.
    Engine& engine() {
        if (!ready_) catch_up();
        return *engine_;
    }
    const Statistics& statistics() const { return statistics_; }
    const Options& options() const { return options_; }

private:
    void catch_up();
    void change(int64_t relation, Key left, Key right, Int128 weight);
    void run(const Batch& batch, size_t& done, size_t end, int64_t* counts);
    void absorb_rest(const Batch& batch);
    void absorb_tuples(const Batch& batch);
    void rebuild(const Batch& batch, int width, bool cover);
    void shrink(size_t changes);
    void release_if_empty();
    template <class Step>
    void grow_until_it_fits(Step step);
    std::unique_ptr<Engine> new_engine(int width, bool cover);

    const Options options_;
    const Host host_;
    Statistics statistics_;

    // The counter's tuples are the engine's, if there is one, plus the backlog. A failed call returns at once
    // and leaves its undoing there.
    std::unique_ptr<Engine> engine_;
    Changes backlog_;
    bool ready_ = true, broken_ = false;
    int width_ = 0;
    bool cover_ = false;
};

}  // namespace ivm
