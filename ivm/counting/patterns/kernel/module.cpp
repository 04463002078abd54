// The Python binding: arguments, results and errors. The package's Python checks that a pattern is well formed.
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "corner_counter.hpp"
#include "matcher.hpp"
#include "native/gate.hpp"

namespace ivm {
namespace {

using Rows = nb::ndarray<const int64_t, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
using Number = uint32_t;
using TestTuple = std::tuple<Number, Number, Number, Number>;

Test to_test(const TestTuple& test) {
    const auto [left, right, kind, allowed] = test;
    return {left, right, Kind(kind), allowed};
}

void check_rows(const Rows& rows, bool is_known, size_t width) {
    if (!is_known || rows.shape(1) != width) throw nb::value_error("these are not the rows of one of its tables");
}

template <class Inner>
class Kernel {
public:
    template <class Shape, class... More>
    Kernel(Shape shape, const Texts& texts, More... more)
        : inner(std::move(shape), texts, more..., [this] { gate_.poll(); }) {}

    // Calls action() with the lock and without the GIL, and turns its errors into the package's.
    template <class Action>
    auto with(Action action) {
        Gate::Turn turn(gate_);
        if (std::exchange(is_broken_, true)) raise("Error", "this index is incomplete after an error; make a new one");
        try {
            struct Mend {
                bool& is_broken;
                ~Mend() { is_broken = std::uncaught_exceptions() > 0; }
            } mend{is_broken_};
            return gate_.without_gil(action);
        } catch (const Absent& absent) {
            const nb::object type = nb::module_::import_("ivm.counting.search").attr("AbsentEdge");
            PyErr_SetObject(type.ptr(), type(absent.change).ptr());
            throw nb::python_error();
        } catch (const Overflow&) {
            raise("CountOverflow", "the copies of one row or of one match, or a sum, do not fit their integer type");
        }
    }

    Recipient recipient(nb::handle sink) {
        return [this, sink](const Parcel& parcel) {
            gate_.with_gil([&] { sink(to_bytes(parcel[0].data(), parcel[0].size())); });
        };
    }

    static nb::class_<Kernel> bind(nb::module_& module, const char* name) {
        return nb::class_<Kernel>(module, name)
            .def("watch", [](Kernel& self, nb::callable watcher) { self.gate_.watcher = watcher; })
            .def_prop_ro("rows", [](Kernel& self) { return self.with([&] { return self.inner.rows(); }); })
            .def_prop_ro("memory", [](Kernel& self) { return self.with([&] { return self.inner.memory(); }); })
            .def_prop_ro("work", [](Kernel& self) { return self.with([&] { return self.inner.work(); }); });
    }

    Inner inner;

private:
    Gate gate_{"index"};
    bool is_broken_ = false;
};

using MatchKernel = Kernel<Matcher>;
using CornerKernel = Kernel<CornerCounter>;

void bind_texts(nb::module_& module) {
    using Bytes = nb::ndarray<const uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
    nb::class_<Texts>(module, "TextsKernel")
        .def(nb::init<>())
        .def("__len__", &Texts::size)
        .def_prop_ro("memory", &Texts::memory)
        .def("intern",
             [](Texts& self, Column offsets, Bytes bytes) {
                 std::vector<int64_t> numbers;
                 for (size_t i = 1; i < offsets.size(); ++i) {
                     const int64_t start = offsets(i - 1), end = offsets(i);
                     if (start < 0 || start > end || size_t(end) > bytes.size()) throw nb::index_error("bad offsets");
                     numbers.push_back(
                         self.intern({reinterpret_cast<const char*>(bytes.data()) + start, size_t(end - start)}));
                 }
                 return to_bytes(numbers.data(), numbers.size());
             })
        .def("spell", [](const Texts& self, Column numbers) {
            std::vector<int64_t> offsets{0};
            std::string bytes;
            for (size_t i = 0; i < numbers.size(); ++i) {
                if (numbers(i) >= int64_t(self.size())) throw nb::index_error("there is no such text");
                if (numbers(i) >= 0) bytes += self[numbers(i)];
                offsets.push_back(int64_t(bytes.size()));
            }
            return std::pair{to_bytes(offsets.data(), offsets.size()), to_bytes(bytes.data(), bytes.size())};
        });
}

void bind_matches(nb::module_& module) {
    using Fills = std::vector<std::pair<Number, Number>>;
    MatchKernel::bind(module, "MatchKernel")
        .def(
            "__init__",
            [](MatchKernel* self, const Texts& texts, std::vector<Number> widths,
               std::vector<std::pair<Number, Fills>> roles, std::vector<TestTuple> indexes,
               std::vector<TestTuple> tests, std::vector<std::tuple<Number, Number, int64_t>> gaps,
               std::vector<Number> outputs, Number slots, unsigned threads, size_t piece_values) {
                if (roles.empty() || roles.size() > MAX_ROLES) throw nb::value_error("too few or too many roles");
                Pattern pattern{widths, {}, {}, {}, {}, outputs, slots};
                for (const auto& [table, fills] : roles) pattern.roles.push_back({table, fills});
                for (const auto& [table, key, order, mask] : indexes)
                    pattern.indexes.push_back({table, key, order, mask});
                for (const auto& test : tests) pattern.tests.push_back(to_test(test));
                for (const auto& [left, right, most] : gaps) pattern.gaps.push_back({left, right, most});
                new (self) MatchKernel(std::move(pattern), texts, threads, piece_values);
            },
            nb::keep_alive<1, 2>())
        .def(
            "change_into",
            [](MatchKernel& self, Number table, Rows rows, nb::handle sink) {
                const auto& widths = self.inner.pattern().widths;
                check_rows(rows, table < widths.size(), table < widths.size() ? widths[table] + 2 : 0);
                const Recipient recipient = self.recipient(sink);
                const Recipient* wanted = sink.is_none() ? nullptr : &recipient;
                self.with([&] { self.inner.change(table, rows.data(), rows.shape(0), wanted); });
            },
            nb::arg(), nb::arg(), nb::arg().none())
        .def("list_into", [](MatchKernel& self, nb::callable sink) {
            const Recipient recipient = self.recipient(sink);
            self.with([&] { self.inner.list(recipient); });
        });
}

void bind_corners(nb::module_& module) {
    CornerKernel::bind(module, "CornerKernel")
        .def(
            "__init__",
            [](CornerKernel* self, const Texts& texts, std::vector<std::pair<Number, bool>> sides,
               std::pair<TestTuple, TestTuple> opposite, unsigned threads) {
                if (sides.size() != 3 && sides.size() != 4) throw nb::value_error("a ring has 3 or 4 relations");
                RingShape shape{{}, {to_test(opposite.first), to_test(opposite.second)}};
                for (const auto& [graph, flipped] : sides) shape.sides.push_back({graph, flipped});
                new (self) CornerKernel(std::move(shape), texts, threads);
            },
            nb::keep_alive<1, 2>())
        .def_prop_ro("keys", [](CornerKernel& self) { return self.with([&] { return self.inner.keys(); }); })
        .def("append",
             [](CornerKernel& self, Number graph, Rows rows) {
                 check_rows(rows, graph < self.inner.graphs(), 3);
                 self.with([&] { self.inner.append(graph, rows.data(), rows.shape(0)); });
             })
        .def("merge", [](CornerKernel& self) { self.with([&] { self.inner.merge(); }); })
        .def("change",
             [](CornerKernel& self, Number graph, Rows rows) {
                 check_rows(rows, graph < self.inner.graphs(), 3);
                 self.with([&] { self.inner.change(graph, rows.data(), rows.shape(0)); });
             })
        .def("count", [](CornerKernel& self) { self.with([&] { self.inner.count(); }); })
        .def("gained_rows", [](CornerKernel& self) {
            const auto cells = self.with([&] { return self.inner.take(); });
            return to_bytes(cells.data(), cells.size());
        });
}

}  // namespace
}  // namespace ivm

NB_MODULE(_patterns, module) {
    nb::set_leak_warnings(false);  // an index that a daemon thread still holds is no fault
    ivm::bind_texts(module);
    ivm::bind_matches(module);
    ivm::bind_corners(module);
}
