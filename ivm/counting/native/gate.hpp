// What stands between Python and a kernel: the lock, the GIL, signals and errors.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <chrono>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

namespace nb = nanobind;

namespace ivm {

using Column = nb::ndarray<const int64_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

[[noreturn]] inline void raise(const char* type, const std::string& message) {
    PyErr_SetString(nb::module_::import_("ivm.errors").attr(type).ptr(), message.c_str());
    throw nb::python_error();
}

inline void check_signals() {
    if (PyErr_CheckSignals()) throw nb::python_error();
}

template <class T>
nb::bytes to_bytes(const T* data, size_t size) {
    return nb::bytes(size ? static_cast<const void*>(data) : "", size * sizeof(T));
}

// A Python or NumPy integer that fits int64.
inline std::optional<int64_t> to_integer(nb::handle value) {
    if (PyBool_Check(value.ptr()) || !PyIndex_Check(value.ptr())) return {};
    int64_t integer = PyLong_AsLongLong(value.ptr());
    if (integer != -1 || !PyErr_Occurred()) return integer;
    PyErr_Clear();
    return {};
}

// Python ends a daemon thread that asks for the GIL while the interpreter exits, by unwinding its stack. Through
// a destructor that would abort the process, so such a thread sleeps here until the process is gone.
inline void take_gil(PyThreadState* thread) noexcept {
    try {
        PyEval_RestoreThread(thread);
    } catch (...) {
        for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
    }
}

// Lets go of the GIL for as long as it lives.
struct Released {
    PyThreadState* const thread = PyEval_SaveThread();

    ~Released() { take_gil(thread); }
};

// Holds the GIL for as long as it lives, if the thread had let go of it.
class Acquired {
public:
    explicit Acquired(PyThreadState* released) : released_(released) {
        if (released_) take_gil(released_);
    }
    ~Acquired() {
        if (released_) PyEval_SaveThread();
    }

private:
    PyThreadState* released_;
};

class Gate {
public:
    // `noun` is what errors call the kernel's owner.
    explicit Gate(const char* noun) : noun_(noun) {}

    // Other threads wait their turn. The same thread can only get here again from a signal handler or a callback.
    class Turn {
    public:
        explicit Turn(Gate& gate) : gate_(gate) {
            if (gate.owner_ == std::this_thread::get_id())
                raise("Error", std::string("this ") + gate.noun_ +
                                   " is in the middle of a call on the same thread; use it after that call returns");
            for (bool locked = gate.mutex_.try_lock(); !locked;) {
                check_signals();
                Released released;
                locked = gate.mutex_.try_lock_for(POLL_EVERY);
            }
            gate.owner_ = std::this_thread::get_id();
        }
        ~Turn() {
            gate_.owner_ = {};
            gate_.mutex_.unlock();
        }

    private:
        Gate& gate_;
    };

    [[noreturn]] void raise_broken() const {
        raise("Error",
              std::string("this ") + noun_ +
                  " ran out of memory in the middle of a change and has lost its tuples; make a new one and load it");
    }

    // The rest is for the thread whose turn it is.

    template <class Action>
    auto without_gil(Action action) {
        struct Scope {
            Gate& gate;
            Released released{};
            ~Scope() { gate.released_ = nullptr; }
        } scope{*this};
        released_ = scope.released.thread;
        return action();
    }

    template <class Action>
    void with_gil(Action action) {
        Acquired gil(released_);
        action();
    }

    // Runs Python's signal handlers, if it has been a while.
    void poll() {
        if (Clock::now() < next_poll_) return;
        with_gil([&] {
            next_poll_ = Clock::now() + POLL_EVERY;
            check_signals();
            if (watcher.is_valid()) watcher();
        });
    }

    // Called at each poll, if it is set. It stops the kernel by raising.
    nb::object watcher;

private:
    using Clock = std::chrono::steady_clock;

    static constexpr std::chrono::milliseconds POLL_EVERY{50};

    const char* noun_;
    std::timed_mutex mutex_;
    std::thread::id owner_;              // guarded by the GIL
    PyThreadState* released_ = nullptr;  // the owner, if it has let go of the GIL
    Clock::time_point next_poll_;
};

}  // namespace ivm
