/* From the PTX ISA: "Matrix Fragments for mma.m16n8k16 with floating point type", "Matrix Fragments
 * for mma.m16n8k8", ldmatrix, cp.async and cvt. A lane's group is lane / 4, and its place in the
 * group lane % 4. */
#include "tests/emulation/instructions.h"

#include <cfloat>
#include <cmath>

#include "tests/emulation/access.h"
#include "tests/emulation/block.h"
#include "tests/emulation/gemm.h"
#include "tests/emulation/memory.h"
#include "tests/emulation/runtime.h"

using namespace emulation;

namespace
{

struct multiplying : collective {
    float *c;
    const uint32_t *a;
    uint32_t b[2];
};

struct loading : collective {
    uint32_t *r;
    uint16_t row[8];
};

struct copy {
    void *to;
    const void *from;
    int bytes;
    int64_t group;
};

/* One thread's copies that are under way, oldest first. */
struct copies {
    uint64_t block;
    int64_t open_group;
    std::vector<copy> pending;
};

copies thread_copies[max_threads];

float flushed(float x)
{
    return std::fabs(x) < FLT_MIN ? std::copysign(0.0F, x) : x;
}

/* What .aligned demands: the whole warp, at one instruction. */
void check_whole_warp(collective *const lanes[32], uint32_t present)
{
    const collective &first = *lanes[__builtin_ctz(present)];
    if (present != all_lanes)
        fault(cudaErrorLaunchFailure, "%s at %s:%d needs all 32 lanes, but has %#010x", first.name,
              first.at.file, first.at.line, present);
    for (int lane = 1; lane < 32; lane++)
        if (lanes[lane]->at.line != first.at.line)
            fault(cudaErrorLaunchFailure, "a warp is split between the %s at %s:%d and at %s:%d",
                  first.name, first.at.file, first.at.line, lanes[lane]->at.file,
                  lanes[lane]->at.line);
}

using row_of_8 = float __attribute__((vector_size(32), aligned(4)));
using words_of_8 = int32_t __attribute__((vector_size(32)));

/* c + a [TERMS] b [TERMS, 8]. The PTX manual leaves the rounding open. This is what Xie et al.
 * measured on Ampere and Ada (MMA-Sim, arXiv:2511.10909): exact products are cut to 24 bits below
 * the largest term's leading one, and their sum is cut to an f32. So errors lean towards zero. */
template <int TERMS> row_of_8 truncated_sum(row_of_8 c, const float *a, const float (*b)[8])
{
    constexpr int32_t binade = 1 << 23, exponent_bits = 255 * binade;
    row_of_8 terms[TERMS + 1], plain = {};
    for (int k = 0; k < TERMS; k++)
        terms[k] = a[k] * *reinterpret_cast<const row_of_8 *>(b[k]);
    terms[TERMS] = c;
    words_of_8 top = words_of_8{} + 25 * binade; /* keeps the unit a normal number */
    for (row_of_8 term : terms) {
        const words_of_8 exponent = words_of_8(term) & exponent_bits;
        top = exponent > top ? exponent : top;
        plain += term;
    }
    const words_of_8 unit = top - 24 * binade;
    words_of_8 units = {};
    for (row_of_8 term : terms)
        units += __builtin_convertvector(
            top == exponent_bits ? row_of_8{} : term * row_of_8(254 * binade - unit), words_of_8);
    const row_of_8 nearest = __builtin_convertvector(units, row_of_8);
    const words_of_8 excess = __builtin_convertvector(nearest, words_of_8) - units;
    const words_of_8 rounded_outwards = (units < 0 ? -excess : excess) > 0; /* -1 if so */
    const row_of_8 sum = row_of_8(words_of_8(nearest) + rounded_outwards) * row_of_8(unit);
    return top == exponent_bits ? plain : sum;
}

/* c_i is at row group + 8 (i / 2) and column 2 place + i % 2, for both shapes. Those GPUs take the
 * terms in two halves. */
template <int K>
void accumulate(collective *const lanes[32], const float (&a)[16][K], const float (&b)[K][8])
{
    float c[16][8];
    auto pair = [&](int lane, int half) { return &c[lane / 4 + 8 * half][2 * (lane % 4)]; };
    auto own = [&](int lane, int half) {
        return static_cast<multiplying *>(lanes[lane])->c + 2 * half;
    };
    for (int lane = 0; lane < 32; lane++)
        for (int half = 0; half < 2; half++)
            memcpy(pair(lane, half), own(lane, half), 2 * sizeof(float));
    for (int k = 0; k < K; k += K / 2) {
        static const float zeros[K / 2][8] = {};
        const bool padding =
            memcmp(b + k, zeros, sizeof zeros) == 0; /* common, and needs no cuts */
        for (int row = 0; row < 16; row++) {
            row_of_8 &sums = *reinterpret_cast<row_of_8 *>(c[row]);
            if (padding)
                for (int i = k; i < k + K / 2; i++)
                    sums += a[row][i] * 0; /* which may be a NaN */
            else
                sums = truncated_sum<K / 2>(sums, a[row] + k, b + k);
        }
    }
    for (int lane = 0; lane < 32; lane++)
        for (int half = 0; half < 2; half++)
            memcpy(own(lane, half), pair(lane, half), 2 * sizeof(float));
}

float element_bf16(const uint32_t *registers, int i)
{
    return ua_from_bf16(ua_bf16(registers[i / 2] >> 16 * (i % 2)));
}

void complete_mma_bf16(collective *const lanes[32], uint32_t present)
{
    check_whole_warp(lanes, present);
    float a[16][16], b[16][8];
    for (int lane = 0; lane < 32; lane++) {
        const auto &self = *static_cast<multiplying *>(lanes[lane]);
        int group = lane / 4, place = lane % 4;
        for (int i = 0; i < 8; i++)
            a[group + 8 * (i / 2 % 2)][2 * place + i % 2 + 8 * (i / 4)] = element_bf16(self.a, i);
        for (int i = 0; i < 4; i++)
            b[2 * place + i % 2 + 8 * (i / 2)][group] = element_bf16(self.b, i);
    }
    accumulate(lanes, a, b);
}

void complete_mma_tf32(collective *const lanes[32], uint32_t present)
{
    check_whole_warp(lanes, present);
    float a[16][8], b[8][8];
    for (int lane = 0; lane < 32; lane++) {
        const auto &self = *static_cast<multiplying *>(lanes[lane]);
        int group = lane / 4, place = lane % 4;
        for (int i = 0; i < 4; i++)
            a[group + 8 * (i % 2)][place + 4 * (i / 2)] = truncated_to_tf32(self.a[i]);
        for (int i = 0; i < 2; i++)
            b[place + 4 * i][group] = truncated_to_tf32(self.b[i]);
    }
    accumulate(lanes, a, b);
}

/* Lane 8 m + i brought row i of matrix m. */
template <bool transposed> void complete_ldmatrix(collective *const lanes[32], uint32_t present)
{
    check_whole_warp(lanes, present);
    auto element = [&](int matrix, int row, int column) -> uint32_t {
        if (transposed)
            std::swap(row, column);
        return static_cast<loading *>(lanes[8 * matrix + row])->row[column];
    };
    for (int lane = 0; lane < 32; lane++)
        for (int m = 0, group = lane / 4, place = lane % 4; m < 4; m++)
            static_cast<loading *>(lanes[lane])->r[m] =
                element(m, group, 2 * place) | element(m, group, 2 * place + 1) << 16;
}

void check_aligned_16(const char *name, const void *address, const void *code)
{
    if (!is_aligned(address, 16))
        fault(cudaErrorMisalignedAddress, "%s at %#zx is given %p, not aligned to 16 bytes", name,
              code_offset(code), address);
}

void load_matrices(loading self, const void *row, const void *code)
{
    check_aligned_16(self.name, row, code);
    check_shared(row, sizeof self.row, access::read, code);
    memcpy(self.row, row, sizeof self.row);
    take_part(self);
}

copies &own_copies()
{
    copies &own = thread_copies[running_thread->number];
    if (own.block != block_serial)
        own.pending.clear();
    own.block = block_serial;
    return own;
}

} // namespace

float emulation::astray(float rounded, int ulps)
{
    uint32_t bits = bits_of(rounded);
    if (std::isnormal(rounded) && bits << 9 != 0)
        bits += bits % 2 ? -ulps : ulps;
    memcpy(&rounded, &bits, sizeof bits);
    return rounded;
}

float ua_ex2(float x)
{
    return flushed(astray(std::exp2(x), 2));
}

float ua_rcp(float x)
{
    return flushed(astray(1.0F / flushed(x), 1));
}

uint32_t ua_cvt_tf32(float x)
{
    return bits_of(rounded_to_tf32(x));
}

uint32_t ua_cvt_bf16x2(float low, float high)
{
    return uint32_t(ua_to_bf16(high)) << 16 | ua_to_bf16(low);
}

void ua_mma_bf16(float (&c)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1, site at)
{
    multiplying self = {{"mma.m16n8k16", at, all_lanes, complete_mma_bf16}, c, a, {b0, b1}};
    take_part(self);
}

void ua_mma_tf32(float (&c)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1, site at)
{
    multiplying self = {{"mma.m16n8k8", at, all_lanes, complete_mma_tf32}, c, a, {b0, b1}};
    take_part(self);
}

void ua_ldmatrix_x4(uint32_t (&r)[4], const void *row, site at)
{
    load_matrices({{"ldmatrix", at, all_lanes, complete_ldmatrix<false>}, r, {}}, row,
                  __builtin_return_address(0));
}

void ua_ldmatrix_x4_trans(uint32_t (&r)[4], const void *row, site at)
{
    load_matrices({{"ldmatrix.trans", at, all_lanes, complete_ldmatrix<true>}, r, {}}, row,
                  __builtin_return_address(0));
}

/* On a GPU the data lands at any time up to the wait. So the old data goes at once, the new comes
 * only at the wait, and both moments count as writes. */
void ua_cp_async_16(void *to, const void *from, int bytes)
{
    const void *code = __builtin_return_address(0);
    if (bytes < 0 || bytes > 16)
        fault(cudaErrorLaunchFailure, "cp.async at %#zx reads %d of 16 bytes", code_offset(code),
              bytes);
    check_aligned_16("cp.async", to, code);
    check_aligned_16("cp.async", from, code);
    check_shared(to, 16, access::write, code);
    if (bytes > 0)
        check_global(from, size_t(bytes), access::read, code);
    poison(to, 16);
    copies &own = own_copies();
    own.pending.push_back({to, from, bytes, own.open_group});
}

void ua_cp_async_commit()
{
    own_copies().open_group++;
}

void ua_cp_async_wait_group(int pending)
{
    copies &own = own_copies();
    auto next = own.pending.begin();
    for (; next != own.pending.end() && next->group < own.open_group - pending; ++next) {
        check_shared(next->to, 16, access::write, __builtin_return_address(0));
        memset(next->to, 0, 16);
        if (next->bytes > 0)
            memcpy(next->to, next->from, size_t(next->bytes));
    }
    own.pending.erase(own.pending.begin(), next);
}
