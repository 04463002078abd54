// What the counter asks of an engine: the algorithm at one width of arithmetic.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "native/buffer.hpp"
#include "numbers.hpp"

namespace ivm {

enum class Form { layered, undirected, bipartite };
enum class Choice { by_cost, always, never };

struct Options {
    int length = 4;
    Form form = Form::layered;
    std::array<bool, 2> distinct{};
    bool is_signed = false;
    bool simple = false;  // a tuple counts once however many copies it has, and loops are ignored
    size_t memory_limit = 0;
    unsigned threads = 1;

    // For tests and measurements.
    uint32_t threshold = 0;  // the degree from which a vertex is heavy; 0 picks it by cost
    unsigned moves = 0;      // tuples that change class along with one update
    Choice recount = Choice::by_cost, product = Choice::by_cost;

    int relations() const { return form == Form::layered ? length : 1; }
};

// Services of the interpreter. They are called on the thread that called the counter, and may throw.
struct Host {
    std::function<void()> poll;
    // product = left · rightᵀ, for row-major matrices of rows × inner and columns × inner
    std::function<void(float* left, float* right, float* product, size_t rows, size_t inner, size_t columns)> multiply;
};

// How often each case was reached. Outlives the engines.
struct Statistics {
    uint64_t work = 0, multiplication_work = 0;
    uint64_t heavy_heavy = 0, heavy_light = 0, light_light = 0;
    uint64_t promotions = 0, demotions = 0, evictions = 0, changes_in_transit = 0, rethresholds = 0;
    uint64_t recounts = 0, products = 0, blocks = 0, widenings = 0, relayed = 0;
};

struct Census {
    size_t tuples = 0, vertices = 0, ids = 0, memory = 0, table_memory = 0;
    size_t threshold = 0, slots = 0, slot_limit = 0, bits = 0;
    bool joined_tables = false;
    std::vector<size_t> heavy;  // by layer
};

struct Batch {
    const int64_t *relation, *left, *right, *weight;
    size_t size;

    Batch slice(size_t from, size_t to) const {
        return {relation + from, left + from, right + from, weight + from, to - from};
    }
};

// A batch that owns its columns.
class Changes {
public:
    size_t size() const { return size_; }
    Batch batch() const { return {relation_.data(), left_.data(), right_.data(), weight_.data(), size_}; }

    void reserve(size_t size) {
        if (size <= weight_.size()) return;
        for (auto* column : {&relation_, &left_, &right_, &weight_}) column->resize(size);
    }

    // A weight beyond int64 takes several rows.
    void add(int64_t relation, Key left, Key right, Int128 weight) {
        while (weight) {
            int64_t part = int64_t(std::clamp<Int128>(weight, INT64_MIN, INT64_MAX));
            if (size_ == weight_.size()) reserve(2 * size_ + 1);
            relation_[size_] = relation;
            left_[size_] = left;
            right_[size_] = right;
            weight_[size_++] = part;
            weight -= part;
        }
    }
    void add(const Batch& batch, size_t row, int sign = 1) {
        add(batch.relation[row], batch.left[row], batch.right[row], Int128(batch.weight[row]) * sign);
    }

private:
    Buffer<int64_t> relation_, left_, right_, weight_;
    size_t size_ = 0;
};

// An engine that throws one of these has changed nothing.
struct Absent {  // a weight would fall below zero
    int relation;
    Key left, right;
};
struct NoSuchRelation {
    int64_t relation;
};
struct TooNarrow {};   // the engine's arithmetic could wrap
struct NeedsCover {};  // an undirected 4-cycle count met its first loop

struct Overflow {};  // a count to be stored does not fit int64

class Engine {
public:
    virtual ~Engine() = default;

    // Fills a new engine with the sum of the batches.
    virtual void load(std::span<const Batch> batches) = 0;
    virtual void change(int64_t relation, Key left, Key right, Int128 weight) = 0;
    // Makes the changes from `done` up to `end`, advancing `done`; it may return sooner after much work.
    // Stores the count after each, unless `counts` is null. A change whose count overflows is among the done.
    virtual void run(const Batch& batch, size_t& done, size_t end, int64_t* counts) = 0;
    // Makes those changes of a batch that are cheaper by matrix products, and lists them in `made`, also if it throws.
    // Returns false if there are none; otherwise the other rows are in `rest`.
    virtual bool multiply(const Batch& batch, Changes& made, Changes& rest) = 0;
    // Layered forms only.
    virtual Big paths(int64_t relation, Key left, Key right) = 0;

    virtual Big count() const = 0;
    virtual size_t tuples() const = 0;
    // Whether most of its memory is left over from tuples that are gone.
    virtual bool oversized() const = 0;
    virtual void dump(Changes& tuples) const = 0;
    virtual Census census() const = 0;
    virtual size_t largest_light_degree() const = 0;

    // Estimates, in nanoseconds.
    virtual double change_cost() const = 0;
    virtual double recount_cost(size_t changes) const = 0;
};

// With `cover`, an undirected graph is held as its bipartite double cover, which can express loops.
template <class Width>
std::unique_ptr<Engine> make_engine(const Options& options, bool cover, const Host& host, Statistics& statistics);

}  // namespace ivm
