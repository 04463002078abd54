// The matches that contain one row, by backtracking.
//
// At each step it looks at every role that shares a filled slot, narrows that role's list by the gaps, and goes on
// with the shortest. So it works inward from both ends of a ring, keeps away from hubs, and checks a chord of a clique
// as soon as both its ends are known. It changes no table, so each thread has a `Walk` of its own.
#pragma once

#include <array>
#include <memory>
#include <unordered_map>

#include "native/meter.hpp"
#include "native/outbox.hpp"
#include "table.hpp"

namespace ivm {

struct Tables {
    std::deque<Table> tables;
    std::vector<const Index*> indexes;
};

// A changed row. The roles before the one that it is tried in see it with its copies before the change.
struct Changed {
    const Table* table = nullptr;
    Id row = 0;
    int64_t copies_before = 0;
};

class Walk {
public:
    Walk(const Pattern& pattern, const Tables& held, const Texts& texts, Meter& meter, size_t piece_values,
         std::function<void(Parcel)> send)
        : pattern_(pattern),
          held_(held),
          texts_(texts),
          meter_(meter),
          piece_values_(piece_values),
          send_(std::move(send)),
          slots_(pattern.slots),
          start_(state(0)) {}

    // Lists the matches that have this row in this role, `weight` times each.
    void run(uint32_t role, Id row, int64_t weight, Changed changed = {}) {
        changed_ = changed;
        first_role_ = role;
        meter_.add(1);
        take(start_->moves[role], row, weight);
    }

    void flush() {
        if (found_.empty()) return;
        send_({bytes_of(found_)});
        found_.clear();
    }

private:
    struct State;
    struct Limit {
        uint32_t slot;
        int64_t most;
    };
    // A way to the rows of a role.
    struct Access {
        const Index* index;
        uint32_t key;
        std::vector<Limit> below, above;
    };
    // What it takes to add one role to a state.
    struct Move {
        uint32_t role;
        const Table* table;
        std::vector<Access> accesses;
        std::vector<std::pair<uint32_t, uint32_t>> fills, checks;
        std::vector<Test> tests;
        Roles taken;
        State* next = nullptr;
    };
    // A set of roles that have their rows.
    struct State {
        std::vector<Move> moves;
    };

    void take(Move& move, Id row, int64_t weight) {
        const int64_t* cells = move.table->cells(row);
        for (const auto& [cell, slot] : move.fills) slots_[slot] = cells[cell];
        for (const auto& [cell, slot] : move.checks)
            if (slots_[slot] != cells[cell]) return;
        for (const Test& test : move.tests)
            if (!test.holds(slots_[test.left], slots_[test.right], texts_)) return;
        if (move.role != first_role_) {
            const bool is_before = row == changed_.row && move.table == changed_.table && move.role < first_role_;
            const int64_t copies = is_before ? changed_.copies_before : move.table->copies(row);
            if (!copies) return;
            if (__builtin_mul_overflow(weight, copies, &weight)) throw Overflow{};
        }
        if (!move.next) move.next = state(move.taken);
        if (move.next->moves.empty()) emit(weight);
        else extend(*move.next, weight);
    }

    void extend(State& state, int64_t weight) {
        struct {
            Move* move;
            const EdgeList* list;
            Time low, high;
            size_t size = SIZE_MAX;
        } best{};
        for (Move& move : state.moves)
            for (const Access& access : move.accesses) {
                if (best.size == 1) break;
                meter_.add(1);
                Int128 low = INT64_MIN, high = INT64_MAX;
                for (const auto [slot, most] : access.below) low = std::max(low, Int128(slots_[slot]) - most);
                for (const auto [slot, most] : access.above) high = std::min(high, Int128(slots_[slot]) + most);
                if (low > high) return;
                const EdgeList& list = (*access.index)[slots_[access.key]];
                const size_t size = list.rough_size(Time(low), Time(high));
                if (!size) return;
                if (size < best.size) best = {&move, &list, Time(low), Time(high), size};
            }
        best.list->scan(best.low, best.high, [&](const Entry& entry) {
            meter_.add(1);
            if (entry.other >> best.move->role & 1) take(*best.move, entry.edge, weight);
        });
    }

    // A match that looks like the last only adds to its weight. So without outputs nothing is listed.
    void emit(int64_t weight) {
        const auto& outputs = pattern_.outputs;
        if (!found_.empty()) {
            const int64_t* last = &found_.back() - outputs.size();
            int64_t sum;
            if (std::equal(outputs.begin(), outputs.end(), last,
                           [&](uint32_t s, int64_t v) { return slots_[s] == v; }) &&
                !__builtin_add_overflow(found_.back(), weight, &sum))
                return void(found_.back() = sum);
        }
        if (found_.size() >= piece_values_) flush();
        for (uint32_t slot : outputs) found_.push_back(slots_[slot]);
        found_.push_back(weight);
    }

    [[gnu::noinline]] State* state(Roles taken) {
        auto& known = states_[taken];
        if (known) return known.get();
        known = std::make_unique<State>();
        std::vector<bool> filled(pattern_.slots);
        for (uint32_t role = 0; role < pattern_.roles.size(); ++role)
            if (taken >> role & 1)
                for (const auto& [cell, slot] : pattern_.roles[role].fills) filled[slot] = true;
        for (uint32_t role = 0; role < pattern_.roles.size(); ++role)
            if (!(taken >> role & 1)) known->moves.push_back(move(taken, role, filled));
        return known.get();
    }

    Move move(Roles taken, uint32_t number, const std::vector<bool>& before) const {
        const Role& role = pattern_.roles[number];
        Move move{number, &held_.tables[role.table], {}, {}, {}, {}, taken | Roles{1} << number};
        std::vector<bool> after = before;
        for (const auto& fill : role.fills) {
            (after[fill.second] ? move.checks : move.fills).push_back(fill);
            after[fill.second] = true;
        }
        for (const Test& test : pattern_.tests)
            if (after[test.left] && after[test.right] && !(before[test.left] && before[test.right]))
                move.tests.push_back(test);
        for (const Index* index : held_.indexes)
            for (const auto& [cell, slot] : role.fills)
                if (index->spec.roles >> number & 1 && cell == index->spec.key && before[slot])
                    move.accesses.push_back(access(*index, slot, role, before));
        return move;
    }

    Access access(const Index& index, uint32_t key, const Role& role, const std::vector<bool>& filled) const {
        Access access{&index, key, {}, {}};
        for (const auto& [cell, slot] : role.fills) {
            if (cell != index.spec.order) continue;
            if (filled[slot]) return {&index, key, {{slot, 0}}, {{slot, 0}}};
            for (const Gap& gap : pattern_.gaps) {
                if (gap.left == slot && filled[gap.right]) access.above.push_back({gap.right, gap.most});
                if (gap.right == slot && filled[gap.left]) access.below.push_back({gap.left, gap.most});
            }
        }
        return access;
    }

    const Pattern& pattern_;
    const Tables& held_;
    const Texts& texts_;
    Meter& meter_;
    const size_t piece_values_;
    const std::function<void(Parcel)> send_;
    std::vector<int64_t> slots_;
    std::vector<int64_t> found_;  // for each match its outputs and its weight
    std::unordered_map<Roles, std::unique_ptr<State>> states_;
    State* const start_;
    Changed changed_;
    uint32_t first_role_ = 0;
};

}  // namespace ivm
