// The Python binding: arguments, results and errors.
#include "finder.hpp"
#include "native/gate.hpp"

using namespace nb::literals;

namespace ivm {
namespace {

using Counts = nb::ndarray<int64_t, nb::ndim<2>, nb::c_contig, nb::device::cpu>;

constexpr size_t COLUMNS = 7;

nb::object to_python(Int128 value) {
    return (nb::int_(int64_t(value >> 64)) << nb::int_(64)) + nb::int_(uint64_t(value));
}

class SearchKernel {
public:
    SearchKernel(const Rules& rules, unsigned threads, size_t piece_values)
        : finder_(
              rules, threads, [this] { gate_.poll(); }, [this] { gate_.with_gil(check_signals); }),
          piece_values_(piece_values) {}

    const Rules& rules() const { return finder_.rules(); }
    void watch(nb::callable watcher) { gate_.watcher = watcher; }
    void with_gil(auto action) { gate_.with_gil(action); }

    // Calls action(finder) with the lock and without the GIL, and turns its errors into the package's.
    template <class Action>
    auto with(Action action) {
        Gate::Turn turn(gate_);
        try {
            return gate_.without_gil([&] { return action(finder_); });
        } catch (const Absent& absent) {
            const nb::object type = nb::module_::import_("ivm.counting.search").attr("AbsentEdge");
            PyErr_SetObject(type.ptr(), type(absent.change).ptr());
            throw nb::python_error();
        } catch (const Overflow&) {
            raise("CountOverflow",
                  "an edge has more copies, or is in more rings of one length, than fit int64; "
                  "narrow the search with within, keeps or a smaller max_length");
        } catch (const Broken&) {
            gate_.raise_broken();
        }
    }

    // `edges` has the columns source, target, time, amount, floor, id and weight, and keeps them alive.
    Batch to_batch(const nb::tuple& edges) const {
        const Rules& has = rules();
        const bool wanted[COLUMNS] = {true, true, has.has_times, has.has_amounts, has.has_amounts, has.has_ids, true};
        const int64_t* data[COLUMNS] = {};
        if (edges.size() != COLUMNS) throw nb::value_error("edges have seven columns");
        const size_t size = nb::cast<Column>(edges[0], false).size();
        for (size_t i = 0; i < COLUMNS; ++i) {
            if (edges[i].is_none() == wanted[i]) throw nb::value_error("the columns are not those of the rules");
            if (!wanted[i]) continue;
            const auto column = nb::cast<Column>(edges[i], false);
            if (column.size() != size) throw nb::value_error("the columns differ in length");
            data[i] = column.data();
        }
        return {data[0], data[1], data[2], data[3], data[4], data[5], data[6], size};
    }

    Listing listing(nb::handle sink) {
        return Listing(rules(), piece_values_, [this, sink](const Piece& piece) {
            auto copy = [](const auto& column) { return to_bytes(column.data(), column.size()); };
            gate_.with_gil([&] {
                sink(copy(piece.change), copy(piece.diff), copy(piece.ends), copy(piece.vertices), copy(piece.times),
                     copy(piece.amounts), copy(piece.ids));
            });
        });
    }

    // The rings of each length from 0. Unless `sink` is None it is given them too.
    nb::list search_all(nb::handle sink) {
        const Recipient recipient = [&](const Parcel& parcel) {
            gate_.with_gil([&] {
                nb::list columns;
                for (const std::string& column : parcel) columns.append(to_bytes(column.data(), column.size()));
                sink(*columns);
            });
        };
        const Recipient* wanted = sink.is_none() ? nullptr : &recipient;
        nb::list totals;
        for (Int128 total : with([&](Finder& finder) { return finder.search_all(wanted, piece_values_); }))
            totals.append(to_python(total));
        return totals;
    }

private:
    Gate gate_{"finder"};
    Finder finder_;
    size_t piece_values_;
};

}  // namespace
}  // namespace ivm

NB_MODULE(_search, module) {
    using namespace ivm;
    nb::set_leak_warnings(false);  // a finder that a daemon thread still holds is no fault

    nb::class_<SearchKernel>(module, "SearchKernel")
        .def(
            "__init__",
            [](SearchKernel* self, int min_length, int max_length, uint64_t span, bool ties, bool keeps, bool times,
               bool amounts, bool ids, unsigned threads, uint32_t piece_values) {
                if (min_length < 2 || min_length > max_length || max_length > MAX_LENGTH || (keeps && !amounts))
                    throw nb::value_error("these are not the rules of a ring");
                // Without times all edges tie.
                const Rules rules{min_length, max_length, times ? span : 0, ties || !times, keeps, times, amounts, ids};
                new (self) SearchKernel(rules, threads, piece_values);
            },
            nb::kw_only(), "min_length"_a, "max_length"_a, "span"_a, "ties"_a, "keeps"_a, "times"_a, "amounts"_a,
            "ids"_a, "threads"_a, "piece_values"_a)
        .def(
            "apply_into",
            [](SearchKernel& self, nb::tuple edges, Counts counts) {
                const Batch batch = self.to_batch(edges);
                const size_t lengths = self.rules().max_length - self.rules().min_length + 1;
                if (counts.shape(0) != batch.size || counts.shape(1) != lengths)
                    throw nb::value_error("`counts` must have a row for each change and a column for each length");
                self.with([&](Finder& finder) { finder.apply(batch, counts.data(), nullptr); });
            },
            "edges"_a, "counts"_a.noconvert())
        .def("find_into",
             [](SearchKernel& self, nb::tuple edges, nb::callable sink) {
                 const Batch batch = self.to_batch(edges);
                 Listing listing = self.listing(sink);
                 self.with([&](Finder& finder) { finder.apply(batch, nullptr, &listing); });
             })
        .def("probe_into",
             [](SearchKernel& self, nb::tuple edges, nb::callable sink) {
                 const Batch batch = self.to_batch(edges);
                 Listing listing = self.listing(sink);
                 self.with([&](Finder& finder) { finder.probe(batch, listing); });
             })
        .def("watch", &SearchKernel::watch)
        .def("search_all", &SearchKernel::search_all, "sink"_a.none())
        .def("load",
             [](SearchKernel& self, nb::tuple edges) {
                 const Batch batch = self.to_batch(edges);
                 self.with([&](Finder& finder) { finder.load(batch); });
             })
        .def("expire",
             [](SearchKernel& self, Time before) { self.with([&](Finder& finder) { finder.expire(before); }); })
        .def("recode",
             [](SearchKernel& self, nb::callable recode) {
                 self.with([&](Finder& finder) {
                     Buffer<Amount>& amounts = finder.graph().amounts();
                     self.with_gil([&] {
                         const auto recoded = nb::cast<nb::bytes>(recode(to_bytes(amounts.data(), amounts.size())));
                         if (recoded.size() != amounts.memory()) throw nb::value_error("an amount was added or lost");
                         if (amounts.size()) std::memcpy(amounts.data(), recoded.c_str(), recoded.size());
                     });
                 });
             })
        .def("edge_rows",
             [](SearchKernel& self) {
                 std::vector<int64_t> cells;
                 self.with([&](Finder& finder) {
                     cells.reserve(COLUMNS * finder.graph().edges());
                     finder.each_edge([&](const Edge& edge, int64_t copies) {
                         const auto [time, amount] = edge.terms;
                         cells.insert(cells.end(),
                                      {edge.source, edge.target, time, amount.amount, amount.floor, edge.id, copies});
                     });
                 });
                 return to_bytes(cells.data(), cells.size());
             })
        .def("assume_count",
             [](SearchKernel& self, int64_t high, uint64_t low) {
                 self.with([&](Finder& finder) { finder.assume_count(Int128(high) << 64 | low); });
             })
        .def_prop_ro("known_count",
                     [](SearchKernel& self) {
                         const auto count = self.with([](Finder& finder) { return finder.known_count(); });
                         return count ? to_python(*count) : nb::none();
                     })
        .def_prop_ro(
            "count",
            [](SearchKernel& self) { return to_python(self.with([](Finder& finder) { return finder.count(); })); })
        .def_prop_ro(
            "edges",
            [](SearchKernel& self) { return self.with([](Finder& finder) { return finder.graph().edges(); }); })
        .def_prop_ro("memory",
                     [](SearchKernel& self) { return self.with([](Finder& finder) { return finder.memory(); }); })
        .def_prop_ro("work",
                     [](SearchKernel& self) { return self.with([](Finder& finder) { return finder.work(); }); });
}
