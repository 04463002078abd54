// How the layers join. A *side* is one direction out of one layer, and has a list for each of its vertices.
//
//   layered      side 2i leads from layer i to layer i+1, and side 2i+1 to layer i-1
//   bipartite    side i leads from layer i to the other layer
//   undirected   side 0 leads from the only layer to itself
//
// In the last two a path goes on through the same lists that it came by, so one set of tables serves all four
// rotations of the ring.
#pragma once

#include "engine.hpp"

namespace ivm {

using Side = int;

constexpr int MAX_LAYERS = 4, MAX_SIDES = 8;

class Ring {
public:
    Ring(int length, Form form)
        : length(length),
          form(form),
          layered(form == Form::layered),
          layers(layered                   ? length
                 : form == Form::bipartite ? 2
                                           : 1),
          sides(layered ? 2 * layers : layers),
          relations(layered ? length : 1) {
        for (Side side = 0; side < sides; ++side) {
            if (!layered) mates_[side] = sides - 1 - side;
            else mates_[side] = (side % 2 ? side + sides - 3 : side + 3) % sides;
        }
    }

    int layer(Side side) const { return side >> layered; }
    int target(Side side) const { return layer(mate(side)); }
    // The side that lists a relation's right keys by left key; also the first side of that layer.
    Side forward(int relation) const { return relation << layered; }
    // The same tuples, listed from their other end.
    Side mate(Side side) const { return mates_[side]; }
    // The other way out of the same layer.
    Side back(Side side) const { return side ^ layered; }
    // The way on from the target layer.
    Side onward(Side side) const { return back(mate(side)); }

    bool is_backward(Side side) const { return side & 1; }
    int relation(Side side) const { return layer(is_backward(side) ? mate(side) : side); }

    const int length;
    const Form form;
    const bool layered;
    const int layers, sides, relations;

private:
    std::array<Side, MAX_SIDES> mates_{};
};

}  // namespace ivm
