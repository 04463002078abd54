// The Python binding: arguments, results and errors.
#include <nanobind/stl/string.h>

#include "counter.hpp"
#include "native/gate.hpp"

using namespace nb::literals;

namespace ivm {
namespace {

class VertexKernel {
public:
    VertexKernel(Pattern pattern, unsigned threads)
        : counter_(pattern, threads, [this] { gate_.poll(); }, [this] { gate_.with_gil(check_signals); }) {}

    // Calls action(counter) with the lock held, and turns its errors into the package's.
    template <class Action>
    auto with(Action action) {
        Gate::Turn turn(gate_);
        try {
            return action(counter_);
        } catch (const Absent& absent) {
            raise("InputError",
                  "cannot delete edge (" + std::to_string(absent.u) + ", " + std::to_string(absent.v) +
                      "): it is absent, or has fewer copies than are deleted; delete only what was inserted");
        } catch (const Overflow&) {
            raise("CountOverflow", "an edge would have more copies than fit int64; give smaller weights");
        } catch (const Broken&) {
            gate_.raise_broken();
        }
    }

    template <class Action>
    void without_gil(Action action) {
        with([&](VertexCounter& counter) { gate_.without_gil([&] { action(counter); }); });
    }

    // The rows of three integers that fill(counter, add) gives to `add`.
    template <class Fill>
    nb::bytes rows(Fill fill) {
        std::vector<int64_t> cells;
        auto add = [&](int64_t a, int64_t b, int64_t c) { cells.insert(cells.end(), {a, b, c}); };
        without_gil([&](VertexCounter& counter) { fill(counter, add); });
        return to_bytes(cells.data(), cells.size());
    }

private:
    Gate gate_{"counter"};
    VertexCounter counter_;
};

void check_sizes(std::initializer_list<size_t> sizes) {
    if (std::min(sizes) != std::max(sizes)) throw nb::value_error("the columns differ in length");
}

}  // namespace
}  // namespace ivm

NB_MODULE(_per_vertex, module) {
    using namespace ivm;
    nb::set_leak_warnings(false);  // a counter that a daemon thread still holds is no fault

    using Counts = nb::ndarray<int64_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
    auto reading = [](auto read) { return [read](VertexKernel& self) { return self.with(read); }; };

    nb::class_<VertexKernel>(module, "VertexKernel")
        .def("__init__",
             [](VertexKernel* self, const std::string& pattern, unsigned threads) {
                 new (self) VertexKernel(pattern == "triangle"    ? Pattern::triangle
                                         : pattern == "butterfly" ? Pattern::butterfly
                                                                  : Pattern::cycle,
                                         threads);
             })
        .def("change",
             [](VertexKernel& self, Key u, Key v, int64_t weight) {
                 return self.with([&](VertexCounter& counter) { return counter.update(u, v, weight); });
             })
        .def(
            "apply_into",
            [](VertexKernel& self, Column u, Column v, Column weight, Counts counts) {
                check_sizes({u.size(), v.size(), weight.size(), counts.size()});
                const Batch batch{u.data(), v.data(), weight.data(), u.size()};
                self.without_gil([&](VertexCounter& counter) { counter.apply(batch, counts.data()); });
            },
            "u"_a, "v"_a, "weight"_a, "counts"_a.noconvert())
        .def("load",
             [](VertexKernel& self, Column u, Column v) {
                 check_sizes({u.size(), v.size()});
                 self.without_gil(
                     [&](VertexCounter& counter) { counter.load({u.data(), v.data(), nullptr, u.size()}); });
             })
        .def("vertex_rows",
             [](VertexKernel& self) {
                 return self.rows([](VertexCounter& counter, auto add) {
                     const Graph& graph = counter.graph();
                     for (Id id = 1; id < graph.end(); ++id)
                         if (graph.counts[id]) add(graph.side(id), graph.key(id), graph.counts[id]);
                 });
             })
        .def("edge_rows",
             [](VertexKernel& self, bool bipartite) {
                 return self.rows([&](VertexCounter& counter, auto add) {
                     const Graph& graph = counter.graph();
                     counter.each_edge([&](Id u, Id v, int64_t count) {
                         if (!count) return;
                         if (bipartite ? graph.side(u) : graph.key(u) > graph.key(v)) std::swap(u, v);
                         add(graph.key(u), graph.key(v), count);
                     });
                 });
             })
        .def("copy_rows",
             [](VertexKernel& self) {
                 return self.rows([](VertexCounter& counter, auto add) {
                     const Graph& graph = counter.graph();
                     for (Id u = 1; u < graph.end(); ++u)
                         for (Id v : graph.neighbours[u])
                             if (std::pair{graph.side(u), u} < std::pair{graph.side(v), v})
                                 add(graph.key(u), graph.key(v), 1 + graph.extra_copies(u, v));
                 });
             })
        .def_prop_ro("count", reading([](VertexCounter& counter) { return counter.count(); }))
        .def_prop_ro("tuples", reading([](VertexCounter& counter) { return counter.graph().edges; }))
        .def_prop_ro("vertices", reading([](VertexCounter& counter) { return counter.graph().vertices(); }))
        .def_prop_ro("memory", reading([](VertexCounter& counter) { return counter.memory(); }))
        .def_prop_ro("work", reading([](VertexCounter& counter) { return counter.work(); }));
}
