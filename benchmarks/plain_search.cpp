// The plain way to count the rings that each edge of a stream closes, as a contender: a depth-first search that only
// respects the clock.
//
// It is given every advantage: dense 32-bit ids and times made beforehand, edges in order of time, no deletes, no
// checks, one length that is known at compile time, and the instructions of the machine that runs it. It goes backward
// from the new edge. Each edge remembers how long the list of its source was when it came, so no hop has to search for
// its place in time.
#include <cstdint>
#include <vector>

namespace {

struct Edge {
    int32_t source, time;
    int32_t earlier;  // how many edges into the source are earlier
};

struct Search {
    std::vector<std::vector<Edge>> in;  // by target, in order of time
    std::vector<uint8_t> on_path;
    int32_t goal = 0, oldest = 0;

    // The paths of `HOPS` edges from the goal that end with one of the first `size` edges into a vertex.
    template <int HOPS>
    int64_t paths(int32_t vertex, int32_t size) {
        const Edge* edges = in[vertex].data();
        const int32_t limit = oldest, wanted = goal;
        int64_t found = 0;
        while (size-- && edges[size].time >= limit) {
            const Edge edge = edges[size];
            if constexpr (HOPS == 1) {
                found += edge.source == wanted;
            } else if (!on_path[edge.source]) {
                if (HOPS > 2) on_path[edge.source] = 1;
                found += paths<HOPS - 1>(edge.source, edge.earlier);
                if (HOPS > 2) on_path[edge.source] = 0;
            }
        }
        return found;
    }
};

template <int LENGTH>
void run(int64_t ids, int64_t size, const int32_t* source, const int32_t* target, const int32_t* time, int64_t within,
         int64_t* closed) {
    Search search{std::vector<std::vector<Edge>>(ids), std::vector<uint8_t>(ids)};
    for (int64_t i = 0; i < size; ++i) {
        const int32_t u = source[i], v = target[i];
        closed[i] = 0;
        if (u == v) continue;
        int32_t earlier = int32_t(search.in[u].size());
        while (earlier && search.in[u][earlier - 1].time == time[i]) --earlier;
        search.goal = v;
        search.oldest = int32_t(time[i] - within + 1);
        search.on_path[u] = search.on_path[v] = 1;
        closed[i] = search.paths<LENGTH - 1>(u, earlier);
        search.on_path[u] = search.on_path[v] = 0;
        search.in[v].push_back({u, time[i], earlier});
    }
}

}  // namespace

// Stores how many rings of one length, from 3 to 6, each edge closes.
extern "C" void plain_search(int64_t length, int64_t ids, int64_t size, const int32_t* source, const int32_t* target,
                             const int32_t* time, int64_t within, int64_t* closed) {
    constexpr decltype(&run<3>) BY_LENGTH[] = {run<3>, run<4>, run<5>, run<6>};
    BY_LENGTH[length - 3](ids, size, source, target, time, within, closed);
}
