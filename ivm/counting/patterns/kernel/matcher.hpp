// A pattern's tables, and the matches that their changes make and break. After any exception it can only be destroyed.
//
// Where a table takes several roles, a change Δ of one row gives Σ old ⋈ … ⋈ old ⋈ Δ ⋈ new ⋈ … ⋈ new over them.
#pragma once

#include <optional>

#include "walk.hpp"

namespace ivm {

class Matcher {
public:
    Matcher(Pattern pattern, const Texts& texts, unsigned threads, size_t piece_values, Poll poll)
        : pattern_(std::move(pattern)),
          texts_(texts),
          threads_(threads),
          piece_values_(piece_values),
          poll_(poll),
          meter_(poll) {
        for (uint32_t width : pattern_.widths) held_.tables.emplace_back(width);
        for (const IndexSpec& spec : pattern_.indexes)
            held_.indexes.push_back(&held_.tables[spec.table].add_index(spec));
    }

    const Pattern& pattern() const { return pattern_; }
    uint64_t work() const { return meter_.steps(); }

    size_t rows() const {
        size_t rows = 0;
        for (const Table& table : held_.tables) rows += table.rows();
        return rows;
    }

    size_t memory() const {
        size_t bytes = 0;
        for (const Table& table : held_.tables) bytes += table.memory();
        return bytes;
    }

    // A change is its cells, its roles and its weight. Without a recipient nothing is searched.
    void change(uint32_t number, const int64_t* changes, size_t count, const Recipient* recipient) {
        Table& table = held_.tables[number];
        const uint32_t width = pattern_.widths[number];
        Roles own = 0;
        for (uint32_t role = 0; role < pattern_.roles.size(); ++role)
            own |= Roles(pattern_.roles[role].table == number) << role;
        recipient_ = recipient;
        for (size_t index = 0; index < count; ++index, changes += width + 2) {
            meter_.add(1);
            const Roles roles = Roles(changes[width]) & own;
            const int64_t weight = changes[width + 1];
            if (!roles || !weight) continue;
            const Id row = table.open(changes, roles);
            const Changed changed{&table, row, table.copies(row)};
            if (__builtin_add_overflow(changed.copies_before, weight, &table.copies(row))) throw Overflow{};
            if (table.copies(row) < 0) throw Absent{index};
            for (Roles left = recipient ? roles : 0; left; left &= left - 1)
                walk().run(std::countr_zero(left), row, weight, changed);
            if (!table.copies(row)) table.erase(row);
        }
        if (recipient) walk().flush();
    }

    // Lists every match, on all cores, from the role that the fewest rows can take.
    void list(const Recipient& recipient) {
        constexpr Id ROWS_A_TASK = 64, WORTH_THREADS = 2000;
        const uint32_t role = rarest_role();
        const Table& table = held_.tables[pattern_.roles[role].table];
        Outbox outbox(recipient);
        const Poll poll = [&] { outbox.deliver(), poll_(); };
        ThreadPool pool(rows() < WORTH_THREADS ? 1 : threads_, poll);
        struct alignas(64) Worker {
            Worker(const Matcher& of, ThreadPool& pool, Outbox& outbox)
                : meter([&pool] { pool.check(); }),
                  walk(of.pattern_, of.held_, of.texts_, meter, of.piece_values_,
                       [&](Parcel parcel) { outbox.put(std::move(parcel), pool); }) {}
            Meter meter;
            Walk walk;
        };
        std::deque<Worker> workers;
        while (workers.size() < pool.threads()) workers.emplace_back(*this, pool, outbox);
        pool.run(table.end() / ROWS_A_TASK + 1, [&](size_t task, unsigned worker) {
            for (Id row = Id(task * ROWS_A_TASK); row < table.end() && row / ROWS_A_TASK == task; ++row)
                if (table.roles(row) >> role & 1) workers[worker].walk.run(role, row, table.copies(row));
        });
        for (Worker& worker : workers) worker.walk.flush(), meter_.record(worker.meter.steps());
        outbox.deliver();
    }

private:
    Walk& walk() {
        if (walk_) return *walk_;
        return walk_.emplace(pattern_, held_, texts_, meter_, piece_values_,
                             [this](Parcel parcel) { (*recipient_)(parcel); });
    }

    uint32_t rarest_role() const {
        std::vector<size_t> counts(pattern_.roles.size());
        for (const Table& table : held_.tables)
            for (Id row = 1; row < table.end(); ++row)
                for (Roles left = table.roles(row); left; left &= left - 1) ++counts[std::countr_zero(left)];
        return uint32_t(std::ranges::min_element(counts) - counts.begin());
    }

    const Pattern pattern_;
    const Texts& texts_;
    const unsigned threads_;
    const size_t piece_values_;
    const Poll poll_;
    Meter meter_;
    Tables held_;
    std::optional<Walk> walk_;
    const Recipient* recipient_ = nullptr;
};

}  // namespace ivm
