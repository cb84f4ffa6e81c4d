/* Convolutions on cuDNN, which is loaded when the first one is planned. It may refuse any of them,
 * and that never fails the device. */
#ifndef UA_KERNELS_CUDA_CUDNN_CUH
#define UA_KERNELS_CUDA_CUDNN_CUH

#include "kernels/cuda/device.cuh"

/* x and y are channels-last, and w is [out_channels, kernel_height, kernel_width, in_channels]. All
 * operands have one type and are aligned to 16 bytes. No padding is negative. */
struct ua_conv_problem {
    int64_t batch, in_height, in_width, in_channels, out_height, out_width, out_channels;
    int64_t kernel_height, kernel_width, stride, pad_top, pad_left, pad_bottom, pad_right;
    ua_conv_pass pass;
    ua_dtype type;
    int tf32;
    /* What the forward pass adds to y. cuDNN has no engine for a residual without a bias. */
    enum { BARE, BIAS, RESIDUAL_AND_BIAS } epilogue;

    int64_t x_count() const
    {
        return batch * in_height * in_width * in_channels;
    }

    int64_t w_count() const
    {
        return out_channels * kernel_height * kernel_width * in_channels;
    }

    int64_t y_count() const
    {
        return batch * out_height * out_width * out_channels;
    }
};

struct ua_conv_operands {
    void *x, *w, *y;
    const void *bias, *residual;
    void *workspace;
};

/* The bytes of workspace that it needs; negative, after a warning, if cuDNN refuses it. */
int64_t ua_cudnn_plan(ua_cuda *cuda, const ua_conv_problem &problem);
/* For a problem that was just planned. False if cuDNN refuses to run it: the caller then plans
 * again, and gets another engine or a refusal. */
bool ua_cudnn_run(ua_cuda *cuda, const ua_conv_problem &problem, ua_conv_operands operands);

/* A bare problem on our own kernel, which takes every shape and is slow. In conv_plain.cu. */
void ua_plain_conv(ua_cuda *cuda, const ua_conv_problem &problem, ua_conv_operands operands);

/* For cuDNN's kernels and ours alike. */
static inline ua_launch_cost ua_conv_cost(const ua_conv_problem &p, ua_arithmetic_unit unit)
{
    const int64_t added =
        (p.epilogue != p.BARE) * p.out_channels + (p.epilogue == p.RESIDUAL_AND_BIAS) * p.y_count();
    return {UA_LAUNCH_CONV,
            (p.x_count() + p.w_count() + p.y_count() + added) * ua_dtype_bytes(p.type),
            2.0 * double(p.y_count()) * double(p.w_count() / p.out_channels), unit};
}

#endif
