"""Writes the tiny files in files/ with the programs that users have: PyTorch, safetensors, h5py.

The tests read them without Python. Usage: python make_files.py
"""

import argparse
import collections
import pathlib

import h5py
import numpy as np
import safetensors.torch
import torch

FOLDER = pathlib.Path(__file__).parent / "files"


def checkpoint():
    """Every tensor holds values of arange(24) / 4, which each float type stores exactly."""
    base = torch.arange(24.0) / 4
    tagged = base[:3].clone()
    tagged.note = "an attribute changes how a tensor is pickled"
    loop = [7]
    loop.append(loop)
    model = collections.OrderedDict(
        whole=base.view(2, 3, 4),
        transposed=base.view(4, 6).t(),
        window=base.view(4, 6)[1:3, 2::2],
        single=base[5],
        repeated=base[1:3].expand(2, 2),
        negated=torch._neg_view(base[1:3]),
        empty=torch.zeros(0, 3),
        parameter=torch.nn.Parameter(base[4:6].clone()),
        tagged=tagged,
        steps=torch.tensor(9),
    )
    return {
        "model": model,
        "opaque": collections.UserList([torch.ones(5, dtype=torch.int16)]),
        "types": [base.half(), base.bfloat16(), (base.double(),)],
        "state": {3: {"lr": 1e-4}},
        "args": argparse.Namespace(name="größe", ema=True, mult=[1, -2], seed=2**40, none=None),
        "others": [np.float64(1), b"\0\1", {1}, frozenset({2}), 2**70, -(2**33)],
        "loop": loop,
    }


def write_torch():
    torch.save(checkpoint(), FOLDER / "zip.pth")
    torch.save(checkpoint(), FOLDER / "protocol5.pth", pickle_protocol=5)
    torch.save(checkpoint(), FOLDER / "legacy.pth", _use_new_zipfile_serialization=False)
    base = torch.arange(24.0).view(4, 6) / 4
    tensors = {
        "f32": base,
        "f16": base.half(),
        "bf16": base.bfloat16(),
        "f64": base.double(),
        "steps": torch.tensor(9),
        "empty": torch.zeros(0, 3),
    }
    safetensors.torch.save_file(tensors, FOLDER / "types.safetensors", {"format": "pt"})


def write_hdf5():
    """The same [4, 60] table, of element number mod 7, stored in many ways."""
    table = np.arange(240).reshape(4, 60) % 7
    with h5py.File(FOLDER / "types.h5", "w", libver="v108") as file:
        file["f16"] = table.astype("<f2")
        file["big_f32"] = table.astype(">f4")
        file["big_i16"] = table.astype(">i2")
        file["fortran_i8"] = np.asfortranarray(table.astype("i1"))
        file.create_dataset("gzip_f64", data=table.astype("f8"), compression="gzip", shuffle=True)
        file.create_dataset("lzf_u64", data=table.astype("u8"), compression="lzf")
        file["bool"] = np.array([True, False])
        file["text"] = np.array([b"a", b"b"])
        file.attrs["fixed"] = np.bytes_("abc")
        file.attrs["variable"] = "größe"
        file.attrs["list"] = [1, 2, 2]
        file.attrs["real"] = 0.25


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    write_torch()
    write_hdf5()
