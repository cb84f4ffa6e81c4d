/* The kernel table: all arithmetic, on raw device buffers. It is generated from the lists that end
 * layers.h and method.h. A line X(name, arguments) there needs three definitions, and the link
 * fails without any of them:
 *
 *     void ISA(ua_cpu_name)(ua_device *, const arguments *)    in cpu/simd/
 *     void ua_cuda_name(ua_device *, const arguments *)        in cuda/
 *     UA_GROUP(name, check, cases)                             in conformance/
 *
 * Conventions, for layers.h and method.h too:
 *  - Buffers are dense and row-major, and aligned only to their element. Sizes are at least 1.
 *  - A ua_array is f32 or bf16, in any mix unless a kernel says otherwise. Arithmetic is f32.
 *  - "Optional" means that the pointer may be NULL.
 *  - A "side output" saves a later pass over a result. It is optional, and only a device with
 *    ua_has_side_outputs() is asked for it. It may be made from the result before or after that is
 *    rounded to its type.
 *  - With `tangents` = S > 0, a buffer marked "stacked" holds 1 + S components back to back: the
 *    primal (component 0), then S tangents. The kernel writes its value to the primal, and to
 *    component s its JVP along component s of its stacked inputs. Other inputs are constants.
 *  - Outputs are overwritten, and overlap no input unless a kernel says that they may.
 *  - The same call gives the same bits: no sum's order depends on timing.
 *  - A NaN in an input reaches the outputs that depend on it. A convolution may also pass it to
 *    their neighbours.
 *  - A kernel allocates nothing once its _plan entry has seen the same sizes, types and options. */
#ifndef UA_KERNELS_TABLE_H
#define UA_KERNELS_TABLE_H

#include "kernels/layers.h"
#include "kernels/method.h"

typedef struct ua_device ua_device;

/* How a back end wants a GEMM's weights stored. Equal layouts of a weight share one copy. */
typedef struct {
    int64_t bytes; /* 0: it reads the f32 weights where they are */
    int64_t layout;
} ua_packing;

/* Three kernels are planned before they run. A _plan entry reads no buffer, and of each pointer
 * only whether it is NULL. A _pack entry turns f32 weights into the layout that the plan asked for,
 * at an address aligned to 256 bytes. */
typedef ua_packing ua_matmul_plan_entry(ua_device *, const ua_matmul_args *);
typedef void ua_matmul_pack_entry(ua_device *, const ua_matmul_args *, const float *weights,
                                  void *packed);
typedef ua_packing ua_conv_plan_entry(ua_device *, const ua_conv_args *);
typedef void ua_conv_pack_entry(ua_device *, const ua_conv_args *, const float *weights,
                                void *packed);
typedef void ua_attention_plan_entry(ua_device *, const ua_attention_args *);
#define UA_PLANNING_ENTRIES(X)                                                                     \
    X(matmul_plan, ua_matmul_args)                                                                 \
    X(matmul_pack, ua_matmul_args)                                                                 \
    X(conv_plan, ua_conv_args)                                                                     \
    X(conv_pack, ua_conv_args)                                                                     \
    X(attention_plan, ua_attention_args)

#define UA_KERNELS(X) UA_LAYER_KERNELS(X) UA_METHOD_KERNELS(X) UA_GPU_ONLY_KERNELS(X)
#define UA_ENTRIES(X) UA_PLANNING_ENTRIES(X) UA_KERNELS(X)

#define UA_ENTRY_TYPE(name, arguments)                                                             \
    typedef void ua_##name##_entry(ua_device *, const arguments *);
UA_KERNELS(UA_ENTRY_TYPE)

// NOLINTNEXTLINE(bugprone-macro-parentheses): `name` is being declared
#define UA_ENTRY_MEMBER(name, arguments) ua_##name##_entry *name;
typedef struct {
    UA_ENTRIES(UA_ENTRY_MEMBER)
} ua_kernels;

#endif
