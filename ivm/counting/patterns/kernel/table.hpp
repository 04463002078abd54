// The rows of one relation, each once with its number of copies, and the indexes on them.
#pragma once

#include <deque>

#include "native/dictionary.hpp"
#include "pattern.hpp"
#include "search/kernel/edge_list.hpp"

namespace ivm {

// In its lists, an entry's `time` is the row's order cell, `other` its roles, and `edge` its number.
class Index {
public:
    explicit Index(const IndexSpec& spec) : spec(spec) {}
    Index(const Index&) = delete;
    ~Index() {
        for (Id id = 1; id < lists_.end(); ++id) lists_[id].rows.clear();
    }

    const IndexSpec spec;

    const EdgeList& operator[](Key key) const { return lists_[lists_.find(key)].rows; }

    size_t memory() const {
        size_t bytes = lists_.memory();
        for (Id id = 1; id < lists_.end(); ++id) bytes += lists_[id].rows.memory();
        return bytes;
    }

    EdgeList& open(Key key) {
        const Id id = lists_.find(key);
        return lists_[id ? id : lists_.add(key)].rows;
    }

    void erase(Key key, auto order) {
        const Id id = lists_.find(key);
        EdgeList& rows = lists_[id].rows;
        rows.erase(rows.find(order));
        if (rows.empty()) lists_.hide(id), lists_.recycle(id);
    }

private:
    struct List {
        Key key;
        Id next;
        EdgeList rows;
    };

    Dictionary<List> lists_;
};

class Table {
public:
    explicit Table(uint32_t width) : width_(width), records_(width + 1) {}

    const Index& add_index(const IndexSpec& spec) { return indexes_.emplace_back(spec); }

    size_t rows() const { return rows_; }
    // Rows are numbered from 1 to below this. A number that is free has no roles.
    Id end() const { return Id(roles_.size()); }
    Roles roles(Id row) const { return roles_[row]; }
    int64_t& copies(Id row) const { return records_[size_t(row) * (width_ + 1)]; }
    int64_t* cells(Id row) const { return &copies(row) + 1; }

    size_t memory() const {
        size_t bytes = records_.memory() + roles_.memory();
        for (const Index& index : indexes_) bytes += index.memory();
        return bytes;
    }

    // A row's number. If it is new, it has no copies yet.
    Id open(const int64_t* values, Roles roles) {
        Id row = 0;
        for (Index& index : indexes_) {
            if (!(index.spec.roles & roles)) continue;
            EdgeList& list = index.open(values[index.spec.key]);
            const auto place = list.find(Sought{*this, index.spec, values, roles});
            if (place.found) return place.found->edge;
            if (!row) row = add(values, roles);
            list.insert(place, {values[index.spec.order], roles, row});
        }
        return row;
    }

    void erase(Id row) {
        const int64_t* values = cells(row);
        for (Index& index : indexes_)
            if (index.spec.roles & roles_[row])
                index.erase(values[index.spec.key], Sought{*this, index.spec, values, roles_[row]});
        roles_[row] = 0;
        copies(row) = std::exchange(free_, row);
        --rows_;
    }

private:
    // Rows that tie in a list are in order of roles and cells.
    struct Sought {
        const Table& table;
        const IndexSpec& spec;
        const int64_t* values;
        Roles roles;

        std::strong_ordering operator()(const Entry& entry) const {
            if (entry.time != values[spec.order]) return entry.time <=> values[spec.order];
            if (entry.other != roles) return entry.other <=> roles;
            const int64_t* own = table.cells(entry.edge);
            return std::lexicographical_compare_three_way(own, own + table.width_, values, values + table.width_);
        }
    };

    Id add(const int64_t* values, Roles roles) {
        const Id row = free_ ? std::exchange(free_, Id(copies(free_))) : end();
        if (row == end()) {
            if (row == EDGE_LIMIT) throw std::bad_alloc();
            records_.resize(records_.size() + width_ + 1);
            roles_.push_back(0);
        }
        roles_[row] = uint16_t(roles);
        copies(row) = 0;
        std::copy_n(values, width_, cells(row));
        ++rows_;
        return row;
    }

    const uint32_t width_;
    Buffer<int64_t> records_;  // for each row its copies, or the next free row, and then its cells
    Buffer<uint16_t> roles_{1};
    std::deque<Index> indexes_;
    Id free_ = 0;
    size_t rows_ = 0;
};

}  // namespace ivm
