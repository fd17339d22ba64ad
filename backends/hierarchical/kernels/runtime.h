// Failures, threads and interrupts for code that runs without the GIL.
//
// The kernels are `noexcept nogil` Cython functions, which compile to plain C++. They fail by
// throwing; unwinding frees their memory and joins their threads, and `guarded` hands the
// exception to Python.
#pragma once
#include <Python.h>

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <future>
#include <new>
#include <system_error>
#include <utility>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace hodlr {

enum Fault { SINGULAR, NOT_DEFINITE, LAPACK_FAILED, NOT_FINITE, OUT_OF_MEMORY, TOO_LARGE, STOPPED };

struct Failure {
    Fault fault;
    const char* where;
    double amount;
};

[[noreturn]] inline void fail(Fault fault, const char* where, double amount) {
    throw Failure{fault, where, amount};
}

// The bytes of all matrices alive.
inline std::atomic<int64_t> live_bytes{0};

// What the threads of one call from Python share.
struct Team {
    std::atomic<int> idle{0};
    std::atomic<bool> stopped{false};
    std::atomic<bool> has_cause{false};
    Failure cause{STOPPED, "", 0};
    double ceiling = 0;
    bool flush = false;
    std::atomic<int64_t> work_done{0};
    int64_t work_reported = 0;
    PyObject* report = nullptr;
    PyThreadState* caller = nullptr;
    std::chrono::steady_clock::time_point next_poll;
};

inline thread_local Team* team = nullptr;
inline thread_local bool is_caller = false;
constexpr std::chrono::milliseconds POLL_INTERVAL{100};

// Makes this thread a member of a team, or of none, for as long as it lives.
class Membership {
    Team* const outer_team = team;
    const bool outer_is_caller = is_caller;
#if defined(__x86_64__)
    const unsigned outer_mode = _mm_getcsr();
#endif

public:
    Membership(Team* joined, bool calls_python) {
        team = joined;
        is_caller = calls_python;
#if defined(__x86_64__)
        constexpr unsigned FLUSH_TO_ZERO = 0x8040;
        _mm_setcsr(joined && joined->flush ? outer_mode | FLUSH_TO_ZERO : outer_mode & ~FLUSH_TO_ZERO);
#endif
    }
    ~Membership() {
        team = outer_team;
        is_caller = outer_is_caller;
#if defined(__x86_64__)
        _mm_setcsr(outer_mode);
#endif
    }
};

// Lets Python run its signal handlers and the progress bar. An exception stays set.
inline void poll_python() {
    const auto now = std::chrono::steady_clock::now();
    if (!is_caller || now < team->next_poll || team->stopped) return;
    team->next_poll = now + POLL_INTERVAL;
    Team* const own = team;
    Membership outside(nullptr, false);
    PyEval_RestoreThread(own->caller);
    if (PyErr_CheckSignals() == 0 && own->report != Py_None) {
        const int64_t done = own->work_done;
        Py_XDECREF(PyObject_CallFunction(own->report, "L", (long long)(done - own->work_reported)));
        own->work_reported = done;
    }
    if (PyErr_Occurred()) own->stopped = true;
    own->caller = PyEval_SaveThread();
}

inline void checkpoint() {
    if (team == nullptr) return;
    poll_python();
    if (team->stopped) fail(STOPPED, "", 0);
}

inline void advance(int64_t work) { team->work_done += work; }

// A call that runs on another thread if one is idle, and otherwise inside `get`.
// It owns copies of its arguments, and waits for its thread when it is destroyed.
template <class Result>
class Task {
    static constexpr double FLOPS_WORTH_A_THREAD = 4e6;
    std::function<Result()> call;
    std::future<Result> running;

    static bool claim_thread() {
        if (team->idle.fetch_sub(1) > 0) return true;
        ++team->idle;
        return false;
    }

    static Result run(Team* shared, const std::function<Result()>& call) {
        Membership membership(shared, false);
        struct Release {
            ~Release() { ++team->idle; }
        } release;
        try {
            return call();
        } catch (const Failure& failure) {
            if (failure.fault != STOPPED && !shared->has_cause.exchange(true))
                shared->cause = failure;
            shared->stopped = true;
            throw;
        }
    }

public:
    template <class Function, class... Arguments>
    void start(double flops, Function function, const Arguments&... arguments) {
        call = [=]() mutable { return function(arguments...); };
        if (flops < FLOPS_WORTH_A_THREAD || team == nullptr || team->idle <= 0 || !claim_thread())
            return;
        try {
            running = std::async(std::launch::async, run, team, call);
            call = nullptr;
        } catch (const std::system_error&) {
            ++team->idle;  // No thread can be had, so `get` does the work.
        }
    }

    Result get() {
        if (!running.valid()) return std::exchange(call, nullptr)();
        ++team->idle;  // A thread that waits lends its core.
        while (running.wait_for(POLL_INTERVAL) != std::future_status::ready) poll_python();
        --team->idle;
        return running.get();
    }

    ~Task() {
        if (running.valid()) team->stopped = true;  // Only a failure leaves a result behind.
    }
};

// The limits of one call from Python.
struct Limits {
    int workers = 1;
    double ceiling = 0;  // On `live_bytes`.
    bool flush = false;  // Whether subnormal numbers, which are slow, may become zero.
    PyObject* report = Py_None;
};

// Runs `function` without the GIL.
template <class Function, class... Arguments>
auto guarded(const Limits& limits, Function function, Arguments&&... arguments) {
    Team own;
    own.idle = limits.workers - 1;
    own.ceiling = limits.ceiling;
    own.flush = limits.flush;
    own.report = limits.report;
    own.next_poll = std::chrono::steady_clock::now() + POLL_INTERVAL;
    struct WithoutGil {
        Team& team;
        explicit WithoutGil(Team& team) : team(team) { team.caller = PyEval_SaveThread(); }
        ~WithoutGil() { PyEval_RestoreThread(team.caller); }
    } released(own);
    Membership membership(&own, true);
    try {
        auto result = function(arguments...);
        if (own.stopped) fail(STOPPED, "", 0);
        return result;
    } catch (const Failure& failure) {
        throw failure.fault == STOPPED ? own.cause : failure;
    }
}

// Returns the exception that is being handled.
inline Failure current_failure() {
    try {
        throw;
    } catch (const Failure& failure) {
        return failure;
    } catch (...) {
        return Failure{OUT_OF_MEMORY, "", 0};  // All that the standard library throws here.
    }
}

}  // namespace hodlr
