/* What the tests of the emulation itself share. */
#ifndef UA_TESTS_EMULATION_CHECKS_CUH
#define UA_TESTS_EMULATION_CHECKS_CUH

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include <vector>

extern "C" {
#include <cmocka.h>
}

#include "core/dtype.h"
#include "tests/emulation/runtime.h"

/* Success is 0 in the runtime and in each library. */
#define assert_succeeds(call) assert_int_equal(call, 0)

inline void check_report(const char *words, const char *file, int line)
{
    _assert_true(strstr(ua_emulation_report(), words) != nullptr, words, file, line);
}

#define assert_in_report(words) check_report(words, __FILE__, __LINE__)

/* Also drops queued work and clears any fault. */
#define assert_reported(call, status, words)                                                       \
    (assert_int_equal(call, status), assert_in_report(words), ua_emulation_recover())

inline int fresh_machine(void **)
{
    ua_emulation = {false, 1, 1 << 30, "", 89, "", 0, 2};
    ua_emulation_recover();
    return 0;
}

#define emulation_test(function) cmocka_unit_test_setup(function, fresh_machine)

struct shape {
    dim3 blocks, threads;
    size_t shared_bytes = 0;
    cudaStream_t stream = nullptr;
};

template <class Kernel, class... Arguments>
cudaError_t start(shape of, Kernel kernel, Arguments... arguments)
{
    cudaLaunchConfig_t config = {of.blocks, of.threads, of.shared_bytes, of.stream, nullptr, 0};
    return cudaLaunchKernelEx(&config, kernel, arguments...);
}

template <class Kernel, class... Arguments>
cudaError_t run(shape of, Kernel kernel, Arguments... arguments)
{
    cudaError_t error = start(of, kernel, arguments...);
    return error != cudaSuccess ? error : cudaDeviceSynchronize();
}

/* Device memory that lasts until the program ends. */
template <class T> T *on_device(size_t count, const T *values = nullptr)
{
    T *data;
    assert_succeeds(cudaMalloc(&data, count * sizeof(T)));
    if (values)
        assert_succeeds(cudaMemcpy(data, values, count * sizeof(T), cudaMemcpyHostToDevice));
    return data;
}

template <class T> T fetch(const T *data)
{
    T value;
    assert_succeeds(cudaMemcpy(&value, data, sizeof value, cudaMemcpyDeviceToHost));
    return value;
}

template <class T> T *on_device(const std::vector<T> &values)
{
    return on_device(values.size(), values.data());
}

template <class T> std::vector<T> fetch(const T *data, size_t count)
{
    std::vector<T> values(count);
    assert_succeeds(cudaMemcpy(values.data(), data, count * sizeof(T), cudaMemcpyDeviceToHost));
    return values;
}

inline cudaStream_t new_stream(unsigned flags = cudaStreamNonBlocking)
{
    cudaStream_t stream;
    assert_succeeds(cudaStreamCreateWithFlags(&stream, flags));
    return stream;
}

inline cudaEvent_t new_event()
{
    cudaEvent_t event;
    assert_succeeds(cudaEventCreateWithFlags(&event, cudaEventDisableTiming));
    return event;
}

/* A graph of what `body` gives the stream. */
template <class Body> cudaGraphExec_t captured(cudaStream_t stream, Body body)
{
    cudaGraph_t graph;
    cudaGraphExec_t executable;
    assert_succeeds(cudaStreamBeginCapture(stream, cudaStreamCaptureModeGlobal));
    body();
    assert_succeeds(cudaStreamEndCapture(stream, &graph));
    assert_succeeds(cudaGraphInstantiate(&executable, graph, 0));
    assert_succeeds(cudaGraphDestroy(graph));
    return executable;
}

/* Runs `body` in a child process, where a failed assertion aborts. */
template <class Body> pid_t in_child(Body body)
{
    fflush(nullptr);
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0) {
        setenv("CMOCKA_TEST_ABORT", "1", 1);
        emulation::driver_owner = 0; /* it stands for a new process */
        alarm(120);                  /* a hang is a failure */
        body();
        _exit(0);
    }
    return child;
}

inline int status_of(pid_t child)
{
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    return status;
}

inline std::vector<ua_bf16> as_bf16(const std::vector<float> &values)
{
    std::vector<ua_bf16> in_bf16;
    for (float value : values)
        in_bf16.push_back(ua_to_bf16(value));
    return in_bf16;
}

/* Whole numbers from -8 to 8. They are exact in bf16 and TF32, and sums of their products in f32,
 * so results can be compared for equality. */
inline std::vector<float> small_integers(size_t count, uint32_t seed)
{
    std::vector<float> values(count);
    for (float &value : values) {
        seed = seed * 1664525 + 1013904223;
        value = float(int(seed >> 16) % 17 - 8);
    }
    return values;
}

#endif
