// The Python binding: arguments, results and errors.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "counter.hpp"
#include "native/gate.hpp"
#include "vector.hpp"

using namespace nb::literals;

namespace ivm {
namespace {

using Counts = nb::ndarray<int64_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

nb::object to_python(const Big& value) {
    if (fits<int64_t>(value)) return nb::int_(int64_t(value.lowest_limb()));
    return (to_python(value >> 32 >> 32) << nb::int_(64)) + nb::int_(value.lowest_limb());
}

// OpenBLAS ends the process if it cannot get its buffers, which it keeps from the first product that needs them.
void check_room_for_blas(size_t multiply_adds) {
    constexpr size_t ROOM = size_t{1} << 27;
    static size_t largest = 0;  // guarded by the GIL
    if (multiply_adds <= largest) return;
    void* volatile room = std::malloc(ROOM);
    if (!room) throw std::bad_alloc();
    std::free(room);
    largest = multiply_adds;
}

void multiply(float* left, float* right, float* product, size_t rows, size_t inner, size_t columns) {
    check_room_for_blas(rows * inner * columns);
    auto view = [](float* data, size_t height, size_t width) {
        return nb::ndarray<nb::numpy, float>(data, {height, width}).cast(nb::rv_policy::reference);
    };
    nb::module_::import_("numpy").attr("matmul")(view(left, rows, inner), view(right, columns, inner).attr("T"),
                                                 view(product, rows, columns));
}

Batch to_batch(const Column& relation, const Column& left, const Column& right, const Column& weight) {
    size_t size = relation.size();
    if (left.size() != size || right.size() != size || weight.size() != size)
        raise("InputError", "cannot apply the changes: their arrays differ in length; give one entry a change in each");
    return {relation.data(), left.data(), right.data(), weight.data(), size};
}

// A relation's number or capital letter.
std::optional<int64_t> to_relation(nb::handle value) {
    if (!PyUnicode_Check(value.ptr())) return to_integer(value);
    if (PyUnicode_GetLength(value.ptr()) != 1) return {};
    return int64_t(PyUnicode_ReadChar(value.ptr(), 0)) - 'A';
}

class Kernel {
public:
    explicit Kernel(const Options& options)
        : counter_(options, {[this] { gate_.poll(); },
                             [this](auto... matrices) { gate_.with_gil([&] { multiply(matrices...); }); }}) {}

    int relations() const { return counter_.options().relations(); }

    // Calls action(counter) with the lock held, and turns its errors into the package's.
    template <class Action>
    auto with(Action action) {
        Gate::Turn turn(gate_);
        try {
            return action(counter_);
        } catch (const Absent& absent) {
            std::string tuple = "(" + std::to_string(absent.left) + ", " + std::to_string(absent.right) + ")";
            bool layered = counter_.options().form == Form::layered;
            raise("InputError",
                  "cannot delete " +
                      (layered ? tuple + " from relation " + char('A' + absent.relation) : "edge " + tuple) +
                      ": it is absent, or has fewer copies than are deleted; delete only what was inserted");
        } catch (const NoSuchRelation& wrong) {
            raise("InputError", "there is no relation " + std::to_string(wrong.relation) + "; use a number from 0 to " +
                                    std::to_string(counter_.options().relations() - 1));
        } catch (const Overflow&) {
            raise("CountOverflow",
                  "cannot return the count after each change: one does not fit int64; "
                  "make the changes singly or load them, and read the count");
        } catch (const Broken&) {
            gate_.raise_broken();
        }
    }

    // Calls action(counter), which makes the batch, without the GIL.
    template <class Action>
    void make_batch(const Batch& batch, Action action) {
        with([&](Counter& counter) {
            gate_.without_gil([&] { action(counter); });
            // A signal since the last poll would otherwise raise just after the call, with the batch made.
            try {
                check_signals();
            } catch (...) {
                counter.owe_undo(batch);
                throw;
            }
        });
    }

private:
    Gate gate_{"counter"};
    Counter counter_;
};

Choice to_choice(std::optional<bool> forced) {
    return !forced ? Choice::by_cost : *forced ? Choice::always : Choice::never;
}

nb::dict statistics(Counter& counter) {
    const Census census = counter.engine().census();
    const Statistics& seen = counter.statistics();
    nb::dict all;
    for (auto [name, value] : std::initializer_list<std::pair<const char*, uint64_t>>{
             {"heavy_heavy", seen.heavy_heavy},
             {"heavy_light", seen.heavy_light},
             {"light_light", seen.light_light},
             {"promotions", seen.promotions},
             {"demotions", seen.demotions},
             {"evictions", seen.evictions},
             {"changes_in_transit", seen.changes_in_transit},
             {"rethresholds", seen.rethresholds},
             {"recounts", seen.recounts},
             {"products", seen.products},
             {"blocks", seen.blocks},
             {"widenings", seen.widenings},
             {"relayed", seen.relayed},
             {"vertices", census.vertices},
             {"ids", census.ids},
             {"table_memory", census.table_memory},
             {"threshold", census.threshold},
             {"slots", census.slots},
             {"slot_limit", census.slot_limit},
             {"joined_tables", census.joined_tables},
             {"bits", census.bits},
             {"largest_light_degree", counter.engine().largest_light_degree()}})
        all[name] = value;
    return all;
}

// A property that reads the counter.
template <class Read>
auto reading(Read read) {
    return [read](Kernel& self) { return self.with(read); };
}

}  // namespace
}  // namespace ivm

NB_MODULE(_kernel, module) {
    using namespace ivm;
    nb::set_leak_warnings(false);  // a counter that a daemon thread still holds is no fault

    nb::class_<Kernel>(module, "Kernel")
        .def(
            "__init__",
            [](Kernel* self, int length, const std::string& form, std::array<bool, 2> distinct, bool is_signed,
               bool simple, size_t memory_limit, unsigned threads, uint32_t threshold, unsigned moves,
               std::optional<bool> recount, std::optional<bool> product) {
                Form kind = form == "layered"      ? Form::layered
                            : form == "undirected" ? Form::undirected
                                                   : Form::bipartite;
                bool triangle = length == 3 && kind != Form::bipartite && !distinct[0] && !distinct[1];
                if ((length != 4 && !triangle) || (kind == Form::bipartite && form != "bipartite"))
                    raise("InputError", "cannot count a " + form + " ring of length " + std::to_string(length) +
                                            ": only length 4 can be bipartite or have distinct corners, and other "
                                            "lengths than 3 and 4 have no counter");
                new (self) Kernel({length, kind, distinct, is_signed, simple, memory_limit, threads, threshold, moves,
                                   to_choice(recount), to_choice(product)});
            },
            nb::kw_only(), "length"_a, "form"_a, "distinct"_a, "signed"_a, "simple"_a, "memory_limit"_a, "threads"_a,
            "threshold"_a, "moves"_a, "recount"_a.none(), "product"_a.none())
        .def(
            "update",
            [](Kernel& self, int64_t relation, Key left, Key right, int64_t weight) {
                return to_python(
                    self.with([&](Counter& counter) { return counter.update(relation, left, right, weight); }));
            },
            "relation"_a, "left"_a, "right"_a, "weight"_a)
        .def("try_update",
             [](Kernel& self, nb::handle relation, nb::handle left, nb::handle right, int64_t weight) -> nb::object {
                 auto number = to_relation(relation), u = to_integer(left), v = to_integer(right);
                 if (!number || !u || !v || *number < 0 || *number >= self.relations()) return nb::none();
                 return to_python(self.with([&](Counter& counter) { return counter.update(*number, *u, *v, weight); }));
             })
        .def(
            "paths",
            [](Kernel& self, int64_t relation, Key left, Key right) {
                return to_python(self.with([&](Counter& counter) { return counter.paths(relation, left, right); }));
            },
            "relation"_a, "left"_a, "right"_a)
        .def(
            "absorb",
            [](Kernel& self, Column relation, Column left, Column right, Column weight) {
                Batch batch = to_batch(relation, left, right, weight);
                self.make_batch(batch, [&](Counter& counter) { counter.absorb(batch); });
            },
            "relation"_a, "left"_a, "right"_a, "weight"_a)
        .def(
            "apply_into",
            [](Kernel& self, Column relation, Column left, Column right, Column weight, Counts counts) {
                Batch batch = to_batch(relation, left, right, weight);
                if (counts.size() != batch.size) throw nb::value_error("`counts` must have one entry for each change");
                self.make_batch(batch, [&](Counter& counter) { counter.apply(batch, counts.data()); });
            },
            "relation"_a, "left"_a, "right"_a, "weight"_a, "counts"_a.noconvert())
        .def("held_columns",
             [](Kernel& self) {
                 Changes tuples;
                 self.with([&](Counter& counter) { counter.engine().dump(tuples); });
                 const Batch all = tuples.batch();
                 return nb::make_tuple(to_bytes(all.relation, all.size), to_bytes(all.left, all.size),
                                       to_bytes(all.right, all.size), to_bytes(all.weight, all.size));
             })
        .def_prop_ro("count", reading([](Counter& counter) { return to_python(counter.engine().count()); }))
        .def_prop_ro("tuples", reading([](Counter& counter) { return counter.engine().tuples(); }))
        .def_prop_ro("memory", reading([](Counter& counter) { return counter.engine().census().memory; }))
        .def_prop_ro("work", reading([](Counter& counter) { return counter.statistics().work; }))
        .def_prop_ro("multiplication_work",
                     reading([](Counter& counter) { return counter.statistics().multiplication_work; }))
        .def("heavy_vertices", reading([](Counter& counter) { return counter.engine().census().heavy; }))
        .def("statistics", reading(statistics));

    module.def("vector_units", [] {
        std::vector<std::string> names;
        for (const VectorUnit& unit : vector_units()) names.push_back(unit.name);
        return names;
    });
    module.def("vector_unit", [] { return vector_unit.name; });
    module.def("use_vector_unit", [](const std::string& name) {
        for (const VectorUnit& unit : vector_units())
            if (name == unit.name) return void(vector_unit = unit);
        throw nb::value_error(("this processor has no vector unit " + name).c_str());
    });
}
