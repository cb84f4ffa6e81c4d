/* Sound kernels give the right answers, and each kind of faulty kernel is caught. */
#include "tests/emulation/checks.cuh"

namespace
{

constexpr unsigned everyone = 0xffffffffU;

__device__ float *shared_floats()
{
    return static_cast<float *>(ua_shared_memory());
}

__global__ void sum_by_halves(float *total, bool with_barriers)
{
    float *partial = shared_floats();
    partial[threadIdx.x] = float(threadIdx.x);
    __syncthreads();
    for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
        if (threadIdx.x < half)
            partial[threadIdx.x] += partial[threadIdx.x + half];
        if (with_barriers)
            __syncthreads();
    }
    if (threadIdx.x == 0)
        total[blockIdx.x] = partial[0];
}

void a_missing_barrier_is_caught(void **)
{
    float *total = on_device<float>(3);
    for (bool reversed : {false, true}) {
        ua_emulation.reversed = reversed;
        assert_succeeds(run({3, 1024, 4096}, sum_by_halves, total, true));
        assert_true(fetch(total) == 1023 * 512);
        assert_reported(run({1, 128, 512}, sum_by_halves, total, false), cudaErrorLaunchFailure,
                        "a race in shared memory");
    }
}

__global__ void pass_round_a_warp(float *out, int barriers)
{
    float *ring = shared_floats();
    ring[threadIdx.x] = float(threadIdx.x);
    if (barriers > 0)
        __syncwarp();
    out[threadIdx.x] = ring[(threadIdx.x + 1) % blockDim.x];
    if (barriers > 1)
        __syncwarp();
    ring[threadIdx.x] = 0;
}

void a_warp_barrier_orders_only_its_warp(void **)
{
    float *out = on_device<float>(64);
    assert_succeeds(run({1, 32, 256}, pass_round_a_warp, out, 2));
    assert_true(fetch(out + 30) == 31 && fetch(out + 31) == 0);
    assert_reported(run({1, 32, 256}, pass_round_a_warp, out, 0), cudaErrorLaunchFailure, "race");
    assert_reported(run({1, 32, 256}, pass_round_a_warp, out, 1), cudaErrorLaunchFailure, "race");
    assert_reported(run({1, 64, 256}, pass_round_a_warp, out, 2), cudaErrorLaunchFailure, "race");
}

/* Each thread reads the element that its neighbour overwrites. */
__global__ void rotate_in_place(float *ring, bool with_barrier)
{
    const unsigned at = blockIdx.x * blockDim.x + threadIdx.x;
    const float next = ring[(at + 1) % (gridDim.x * blockDim.x)];
    if (with_barrier)
        __syncthreads();
    ring[at] = next;
}

void a_race_in_global_memory_is_caught(void **)
{
    ua_emulation.reversed = true;
    float *ring = on_device<float>(64);
    for (int launch = 0; launch < 2; launch++)
        assert_succeeds(run({1, 64}, rotate_in_place, ring, true));
    assert_reported(run({1, 64}, rotate_in_place, ring, false), cudaErrorLaunchFailure,
                    "of this block");
    assert_reported(run({2, 32}, rotate_in_place, ring, true), cudaErrorLaunchFailure,
                    "of another block");
}

__global__ void leave_before_barrier()
{
    if (threadIdx.x < 40)
        __syncthreads();
}

__global__ void split_between_barriers()
{
    if (threadIdx.x < 32)
        __syncthreads();
    else
        __syncthreads();
}

void a_barrier_that_not_all_reach_is_caught(void **)
{
    assert_reported(run({1, 64}, leave_before_barrier), cudaErrorLaunchFailure,
                    "only 40 of 64 threads reach the barrier at tests/emulation/test_kernels.cu");
    assert_reported(run({1, 64}, split_between_barriers), cudaErrorLaunchFailure,
                    "different barriers");
}

template <class T> __global__ void copy(T *to, const T *from)
{
    to[threadIdx.x] = from[threadIdx.x];
}

void an_access_outside_a_buffer_is_caught(void **)
{
    float *large = on_device<float>(200), *small = on_device<float>(99);
    assert_succeeds(run({1, 99}, copy<float>, large, small));
    assert_reported(run({1, 100}, copy<float>, large, small), cudaErrorIllegalAddress,
                    "0 bytes past the end of a 396-byte allocation");
    assert_reported(run({1, 100}, copy<float>, small, large), cudaErrorIllegalAddress,
                    "thread 99: a write of 4 bytes");
    assert_reported(run({1, 1}, copy<float>, large, small - 1), cudaErrorIllegalAddress,
                    "4 bytes before");
    assert_reported(run({1, 25}, copy<float4>, (float4 *)large, (float4 *)small),
                    cudaErrorIllegalAddress, "thread 24: a read");
    assert_succeeds(cudaFree(small));
    assert_reported(run({1, 1}, copy<float>, large, small), cudaErrorIllegalAddress, "freed");
    assert_reported(run({1, 64, 252}, sum_by_halves, large, true), cudaErrorIllegalAddress,
                    "byte 252 of 252 bytes of shared memory");
}

void a_kernel_cannot_reach_the_host_or_another_device(void **)
{
    static float variable;
    float local = 0, *data = on_device<float>(1), *pinned;
    for (float *host : {&variable, &local})
        assert_reported(run({1, 1}, copy<float>, data, host), cudaErrorIllegalAddress,
                        "in host memory");
    assert_reported(run({1, 1}, copy<float>, data, nullptr), cudaErrorIllegalAddress,
                    "null pointer");

    assert_succeeds(cudaMallocHost(&pinned, 4));
    *pinned = 7;
    assert_succeeds(run({1, 1}, copy<float>, data, pinned));
    assert_true(fetch(data) == 7);
    assert_succeeds(cudaFreeHost(pinned));

    ua_emulation.devices = 2;
    assert_succeeds(cudaSetDevice(1));
    cudaError_t error = run({1, 1}, copy<float>, on_device<float>(1), data);
    assert_reported(error, cudaErrorIllegalAddress, "allocation on device 0");
    assert_succeeds(cudaSetDevice(0));
}

#ifdef UA_SANITIZED
__global__ void set_local(int index)
{
    int local[4];
    volatile int *volatile hidden = local;
    hidden[index] = 1;
}

void the_sanitiser_sees_a_threads_own_arrays(void **)
{
    assert_succeeds(run({1, 32}, set_local, 3));
    int status = status_of(in_child([] {
        close(STDERR_FILENO);
        run({1, 32}, set_local, 4);
    }));
    assert_true(WIFEXITED(status) && WEXITSTATUS(status) == 1);
}
#endif

void a_misaligned_vector_is_caught(void **)
{
    float *data = on_device<float>(64);
    assert_succeeds(run({1, 1}, copy<float4>, (float4 *)data, (float4 *)(data + 4)));
    assert_reported(run({1, 1}, copy<float4>, (float4 *)data, (float4 *)(data + 6)),
                    cudaErrorMisalignedAddress, "not aligned to 16 bytes");
    assert_reported(run({1, 1}, copy<float2>, (float2 *)(data + 1), (float2 *)(data + 6)),
                    cudaErrorMisalignedAddress, "not aligned to 8 bytes");
}

void a_fault_is_sticky(void **)
{
    void *data;
    assert_succeeds(start({1, 64}, leave_before_barrier));
    assert_int_equal(cudaDeviceSynchronize(), cudaErrorLaunchFailure);
    assert_int_equal(cudaGetLastError(), cudaErrorLaunchFailure);
    assert_int_equal(cudaMalloc(&data, 4), cudaErrorLaunchFailure);
}

__global__ void shuffle_below(unsigned lanes, unsigned mask, int distance)
{
    if (threadIdx.x < lanes)
        __shfl_xor_sync(mask, 1.0F, distance);
    __syncthreads();
}

__global__ void shuffle_with_the_departed()
{
    if (threadIdx.x < 16)
        __shfl_down_sync(everyone, 1, 1);
}

void a_wrong_shuffle_mask_is_caught(void **)
{
    const cudaError_t failure = cudaErrorLaunchFailure;
    assert_succeeds(run({1, 32}, shuffle_below, 16, 0xffff, 8));
    assert_reported(run({1, 32}, shuffle_below, 32, 0xffff, 8), failure, "without its own lane 16");
    assert_reported(run({1, 32}, shuffle_below, 16, everyone, 8), failure, "lanes 0xffff0000");
    assert_reported(run({1, 32}, shuffle_below, 16, 0xffff, 16), failure, "is not in the mask");
    assert_reported(run({1, 32}, shuffle_with_the_departed), failure, "lane 16, which has exited");
}

struct exchanged {
    int index, up, down, butterfly, count;
    unsigned ballot;
    bool any, all;
    double wide;
};

__global__ void exchange(exchanged *out)
{
    int me = int(threadIdx.y * blockDim.x + threadIdx.x);
    out[me] = {__shfl_sync(everyone, me, 11, 8),      __shfl_up_sync(everyone, me, 3, 16),
               __shfl_down_sync(everyone, me, 5),     __shfl_xor_sync(everyone, me, 9),
               __syncthreads_count(me % 3 == 0),      __ballot_sync(everyone, me % 4 == 1),
               __any_sync(everyone, me == 40) != 0,   __all_sync(everyone, me != 40) != 0,
               __shfl_xor_sync(everyone, me + 0.1, 1)};
}

void shuffles_and_votes_follow_the_manual(void **)
{
    exchanged *out = on_device<exchanged>(64);
    assert_succeeds(run({1, {8, 8}}, exchange, out));
    for (int me = 0; me < 64; me++) {
        exchanged got = fetch(out + me);
        assert_int_equal(got.index, me / 8 * 8 + 3);
        assert_int_equal(got.up, me % 16 < 3 ? me : me - 3);
        assert_int_equal(got.down, me % 32 > 26 ? me : me + 5);
        assert_int_equal(got.butterfly, me ^ 9);
        assert_int_equal(got.count, 22);
        assert_int_equal(got.ballot, 0x22222222);
        assert_true(got.any == (me >= 32) && got.all == (me < 32) && got.wide == (me ^ 1) + 0.1);
    }
}

__global__ void take_a_ticket(int *next, int *tickets)
{
    unsigned block = (blockIdx.z * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x;
    tickets[block * blockDim.x + threadIdx.x] = atomicAdd(next, 1);
}

void the_order_can_be_reversed(void **)
{
    const int count = 12 * 45, zero = 0;
    for (bool reversed : {false, true}) {
        ua_emulation.reversed = reversed;
        int *tickets = on_device<int>(count);
        assert_succeeds(run({{2, 3, 2}, 45}, take_a_ticket, on_device(1, &zero), tickets));
        for (int i = 0; i < count; i++)
            assert_int_equal(fetch(tickets + i), reversed ? count - 1 - i : i);
    }
}

__global__ void read_then_set_shared(float *out)
{
    out[blockIdx.x] = shared_floats()[0];
    shared_floats()[0] = 1;
}

void fresh_memory_is_poisoned(void **)
{
    const float zeros[2] = {};
    float *out = on_device(2, zeros);
    assert_true(isnan(fetch(on_device<float>(1))));
    assert_succeeds(run({2, 1, 4}, read_then_set_shared, out));
    assert_true(isnan(fetch(out)) && isnan(fetch(out + 1)));
}

template <int THREADS> __global__ void __launch_bounds__(THREADS, 2) bounded()
{
}

__global__ void unbounded()
{
}

void launch_limits_hold(void **)
{
    const cudaError_t too_large = cudaErrorInvalidConfiguration;
    assert_succeeds(run({1, 1024, 48 << 10}, unbounded));
    assert_reported(start({0, 1}, unbounded), too_large, "gridDim.x is 0");
    assert_reported(start({{1, 65536}, 1}, unbounded), too_large, "gridDim.y is 65536");
    assert_reported(start({1, {1, 1, 65}}, unbounded), too_large, "blockDim.z is 65");
    assert_reported(start({1, {32, 33}}, unbounded), too_large, "1056 threads");

    assert_succeeds(run({1, 96}, bounded<96>));
    assert_succeeds(run({1, 256}, bounded<256>));
    assert_reported(start({1, 97}, bounded<96>), cudaErrorInvalidValue, "allow 96");

    const cudaFuncAttribute opt_in = cudaFuncAttributeMaxDynamicSharedMemorySize;
    assert_reported(start({1, 1, 50000}, unbounded), cudaErrorInvalidValue, "opted in to 49152");
    assert_succeeds(cudaFuncSetAttribute(unbounded, opt_in, 50000));
    assert_succeeds(run({1, 1, 50000}, unbounded));
    assert_reported(cudaFuncSetAttribute(unbounded, opt_in, 49999), cudaErrorInvalidValue,
                    "falls from 50000");
    assert_reported(cudaFuncSetAttribute(unbounded, opt_in, 100 << 10), cudaErrorInvalidValue,
                    "the device has 101376");
}

} // namespace

int main()
{
    const CMUnitTest tests[] = {
        emulation_test(a_missing_barrier_is_caught),
        emulation_test(a_warp_barrier_orders_only_its_warp),
        emulation_test(a_race_in_global_memory_is_caught),
        emulation_test(a_barrier_that_not_all_reach_is_caught),
        emulation_test(an_access_outside_a_buffer_is_caught),
        emulation_test(a_kernel_cannot_reach_the_host_or_another_device),
#ifdef UA_SANITIZED
        emulation_test(the_sanitiser_sees_a_threads_own_arrays),
#endif
        emulation_test(a_misaligned_vector_is_caught),
        emulation_test(a_fault_is_sticky),
        emulation_test(a_wrong_shuffle_mask_is_caught),
        emulation_test(shuffles_and_votes_follow_the_manual),
        emulation_test(the_order_can_be_reversed),
        emulation_test(fresh_memory_is_poisoned),
        emulation_test(launch_limits_hold),
    };
    return cmocka_run_group_tests(tests, nullptr, nullptr);
}
