/* The tensors and plain values of a file that PyTorch saved: a zip or legacy torch.save, or
 * safetensors, told apart by content. Nothing in the file is executed. */
#ifndef UA_IO_TORCH_FILE_H
#define UA_IO_TORCH_FILE_H

#include "io/safetensors.h"

typedef struct ua_torch_file ua_torch_file;

/* Checks every tensor against its storage, reads none of them, and keeps the file open. */
ua_status ua_torch_open(const char *path, ua_torch_file **file, ua_error *error);
void ua_torch_close(ua_torch_file *file);

/* Tensors are numbered in the file's order, and named by their path through dicts, lists, tuples,
 * namespaces and configs: "model.shadow_params.3", "ema.blocks.0.attn.qkv.weight". Other objects
 * are opaque. */
int ua_torch_count(const ua_torch_file *file);
const ua_stored_tensor *ua_torch_tensor(const ua_torch_file *file, int index);
int ua_torch_find(const ua_torch_file *file, const char *name); /* or -1 */
/* Whether a tensor is stored as f32, f16, bf16 or f64. Only those can be read. */
bool ua_torch_is_real(const ua_torch_file *file, int index);
/* One tensor as dense, row-major f32. The values are not checked for being finite. */
ua_status ua_torch_read(ua_torch_file *file, int index, float *values, ua_error *error);
/* For a tensor of data, which may be of integers too: whether it is of unsigned bytes, and rows
 * first .. first + count - 1 as f32. It must have those rows; a single number has one. */
bool ua_torch_holds_bytes(const ua_torch_file *file, int index);
ua_status ua_torch_read_rows(ua_torch_file *file, int index, int64_t first, int64_t count,
                             float *values, ua_error *error);

/* The integer, float, bool ("true", "false") or string at such a path, as text, or NULL: "epoch",
 * "args.image_size", "args.channel_mult.0". For safetensors, a key of the metadata. */
const char *ua_torch_scalar(const ua_torch_file *file, const char *name);
/* All of those, in the file's order. */
const ua_setting *ua_torch_scalars(const ua_torch_file *file, int *count);

#endif
