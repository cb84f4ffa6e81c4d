/* The emulated PTX instructions. Fragments are filled from the pictures in the PTX manual, register
 * by register, and matmuls are compared with plain loops. */
#include "tests/emulation/checks.cuh"

namespace
{

struct fragment_index {
    int g = threadIdx.x / 4, t = threadIdx.x % 4;
};

/* c is [16, 8], row-major. */
__device__ void store_accumulator(float *c, const float (&sums)[4])
{
    auto [g, t] = fragment_index();
    c[g * 8 + 2 * t] = sums[0];
    c[g * 8 + 2 * t + 1] = sums[1];
    c[(g + 8) * 8 + 2 * t] = sums[2];
    c[(g + 8) * 8 + 2 * t + 1] = sums[3];
}

__global__ void multiply_tf32(float *c, const float *a, const float *b)
{
    auto [g, t] = fragment_index();
    auto at = [](const float *m, int row, int column) {
        return __float_as_uint(m[row * 8 + column]);
    };
    float sums[4] = {1, 1, 1, 1};
    ua_mma_tf32(sums, {at(a, g, t), at(a, g + 8, t), at(a, g, t + 4), at(a, g + 8, t + 4)},
                at(b, t, g), at(b, t + 4, g));
    store_accumulator(c, sums);
}

__global__ void multiply_bf16(float *c, const float *a, const float *b)
{
    auto [g, t] = fragment_index();
    auto across = [&](int row, int k) {
        return ua_cvt_bf16x2(a[row * 16 + k], a[row * 16 + k + 1]);
    };
    auto down = [&](int k, int column) {
        return ua_cvt_bf16x2(b[k * 8 + column], b[(k + 1) * 8 + column]);
    };
    float sums[4] = {1, 1, 1, 1};
    ua_mma_bf16(
        sums,
        {across(g, 2 * t), across(g + 8, 2 * t), across(g, 2 * t + 8), across(g + 8, 2 * t + 8)},
        down(2 * t, g), down(2 * t + 8, g));
    store_accumulator(c, sums);
}

/* The usual way: cp.async, then ldmatrix for a and its transposed form for a row-major b. */
__global__ void multiply_from_shared(float *c, const ua_bf16 *a, const ua_bf16 *b)
{
    ua_bf16 *a_tile = static_cast<ua_bf16 *>(ua_shared_memory()), *b_tile = a_tile + 256;
    int lane = threadIdx.x;
    ua_cp_async_16(a_tile + 8 * lane, a + 8 * lane, 16);
    if (lane < 16)
        ua_cp_async_16(b_tile + 8 * lane, b + 8 * lane, 16);
    ua_cp_async_commit();
    ua_cp_async_wait<0>();
    __syncthreads();
    uint32_t left[4], right[4];
    ua_ldmatrix_x4(left, a_tile + lane % 16 * 16 + lane / 16 * 8);
    ua_ldmatrix_x4_trans(right, b_tile + lane % 16 * 8);
    float sums[4] = {1, 1, 1, 1};
    ua_mma_bf16(sums, left, right[0], right[1]);
    store_accumulator(c, sums);
}

void assert_one_plus_matmul(const float *c, const float *a, const float *b, int depth)
{
    std::vector<float> got = fetch(c, 128);
    for (int i = 0; i < 128; i++) {
        float expected = 1;
        for (int k = 0; k < depth; k++)
            expected += a[i / 8 * depth + k] * b[k * 8 + i % 8];
        assert_true(got[size_t(i)] == expected);
    }
}

void tensor_cores_multiply(void **)
{
    std::vector<float> a = small_integers(256, 1), b = small_integers(128, 2);
    float *c = on_device<float>(3 * 128);
    assert_succeeds(run({1, 32}, multiply_bf16, c, on_device(a), on_device(b)));
    assert_one_plus_matmul(c, a.data(), b.data(), 16);
    assert_succeeds(run({1, 32, 768}, multiply_from_shared, c + 128, on_device(as_bf16(a)),
                        on_device(as_bf16(b))));
    assert_one_plus_matmul(c + 128, a.data(), b.data(), 16);

    std::vector<float> with_low_bits = a; /* which TF32 ignores */
    for (float &value : with_low_bits)
        value *= 1 + 0x1p-12F;
    assert_succeeds(run({1, 32}, multiply_tf32, c + 256, on_device(with_low_bits), on_device(b)));
    assert_one_plus_matmul(c + 256, a.data(), b.data(), 8);
}

/* Each row adds its first terms to 1, where an f32 has a step of 2^-23. */
void tensor_cores_cut_their_sums(void **)
{
    const float step = 0x1p-23F;
    const struct {
        float terms[2], sum;
    } rows[] = {{{0.75F * step, 0}, 1},                 /* to nearest would go up */
                {{-3, -3.5F * step}, -2 - 2 * step},    /* towards zero, not down */
                {{0.5F * step, 0.5F * step}, 1 + step}, /* one more bit is kept on the way */
                {{0.75F * step, 0.25F * step}, 1},      /* but not two */
                {{-INFINITY, 0}, -INFINITY}};
    std::vector<float> a(128), b(64, 1);
    for (size_t row = 0; row < std::size(rows); row++)
        a[8 * row] = rows[row].terms[0], a[8 * row + 1] = rows[row].terms[1];
    float *c = on_device<float>(128);
    assert_succeeds(run({1, 32}, multiply_tf32, c, on_device(a), on_device(b)));
    for (size_t row = 0; row < std::size(rows); row++)
        assert_true(fetch(c + 8 * row) == rows[row].sum);
}

__global__ void multiply_in_two_places()
{
    float sums[4] = {};
    if (threadIdx.x < 16)
        ua_mma_tf32(sums, {}, 0, 0);
    else
        ua_mma_tf32(sums, {}, 0, 0);
}

__global__ void load_matrices(const char *global, int offset)
{
    uint32_t r[4];
    ua_ldmatrix_x4(r, (global ? global : static_cast<char *>(ua_shared_memory())) + offset);
}

void misused_warp_instructions_are_caught(void **)
{
    const cudaError_t failure = cudaErrorLaunchFailure, illegal = cudaErrorIllegalAddress;
    assert_reported(run({1, 32}, multiply_in_two_places), failure, "a warp is split");
    assert_succeeds(run({1, 32, 32}, load_matrices, nullptr, 16));
    assert_reported(run({1, 31, 32}, load_matrices, nullptr, 0), failure, "needs all 32 lanes");
    assert_reported(run({1, 32, 32}, load_matrices, nullptr, 8), cudaErrorMisalignedAddress, "16");
    assert_reported(run({1, 32, 32}, load_matrices, nullptr, 32), illegal, "byte 32 of 32");
    assert_reported(run({1, 32, 32}, load_matrices, on_device<char>(16), 0), illegal,
                    "needs an address in shared memory");
}

/* Two groups of one copy each; the second reads only `bytes`. */
template <int PENDING> __global__ void copy_twice(float *out, const float *in, int bytes)
{
    float *tile = static_cast<float *>(ua_shared_memory());
    ua_cp_async_16(tile, in, 16);
    ua_cp_async_commit();
    ua_cp_async_16(tile + 4, in + 4, bytes);
    ua_cp_async_commit();
    ua_cp_async_wait<PENDING>();
    for (int i = 0; i < 8; i++)
        out[i] = tile[i];
}

void an_asynchronous_copy_lands_at_its_wait(void **)
{
    float *in = on_device<float>({1, 2, 3, 4, 5, 6}), *out = on_device<float>(8);
    assert_succeeds(run({1, 1, 32}, copy_twice<0>, out, in, 8));
    assert_true(fetch(out, 8) == std::vector<float>({1, 2, 3, 4, 5, 6, 0, 0}));
    assert_succeeds(run({1, 1, 32}, copy_twice<1>, out, in, 8));
    assert_true(fetch(out + 3) == 4 && isnan(fetch(out + 4)));
    assert_reported(run({1, 1, 32}, copy_twice<0>, out, in, 12), cudaErrorIllegalAddress,
                    "a read of 12 bytes");
    assert_reported(run({1, 1, 32}, copy_twice<0>, out, in + 1, 0), cudaErrorMisalignedAddress,
                    "cp.async");
    assert_reported(run({1, 2, 32}, copy_twice<0>, out, in, 8), cudaErrorLaunchFailure, "race");
}

void conversions_round_as_the_manual_says(void **)
{
    assert_int_equal(ua_cvt_tf32(-1 - 0x1p-11F), __float_as_uint(-1 - 0x1p-10F));
    assert_int_equal(ua_cvt_tf32(1 + 0x1p-12F), __float_as_uint(1.0F));
    assert_int_equal(ua_cvt_bf16x2(1 + 0x1p-8F, 1 + 0x3p-8F), 0x3f823f80);
    assert_true(ua_ex2(-126) == 0x1p-126F && ua_ex2(-127) == 0 && ua_ex2(-INFINITY) == 0);
    assert_true(ua_rcp(4) == 0.25F && ua_rcp(0x1p127F) == 0 && ua_rcp(0x1p-127F) == INFINITY);
}

void approximations_err_as_far_as_the_manuals_allow(void **)
{
    auto ulps = [](float got, double exact) {
        return abs(__float_as_int(got) - __float_as_int(float(exact)));
    };
    for (float x : {0.3F, 1.7F, 9.9F}) {
        float sine, cosine;
        sincospif(x, &sine, &cosine);
        assert_int_equal(ulps(ua_ex2(x), exp2(double(x))), 2);
        assert_int_equal(ulps(ua_rcp(x), 1 / double(x)), 1);
        assert_int_equal(ulps(rsqrtf(x), pow(double(x), -0.5)), 2);
        assert_int_equal(ulps(logf(x), log(double(x))), 1);
        assert_int_equal(ulps(sine, sin(M_PI * double(x))), 1);
        assert_int_equal(ulps(cosine, cos(M_PI * double(x))), 1);
    }
}

} // namespace

int main()
{
    const CMUnitTest tests[] = {
        emulation_test(tensor_cores_multiply),
        emulation_test(tensor_cores_cut_their_sums),
        emulation_test(misused_warp_instructions_are_caught),
        emulation_test(an_asynchronous_copy_lands_at_its_wait),
        emulation_test(conversions_round_as_the_manual_says),
        emulation_test(approximations_err_as_far_as_the_manuals_allow),
    };
    return cmocka_run_group_tests(tests, nullptr, nullptr);
}
