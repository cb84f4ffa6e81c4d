"""The safetensors format, so that the benchmark needs only PyTorch and NumPy: the length of a JSON
header in 8 bytes, the header, and then each tensor's bytes."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

TYPES = {"F32": torch.float32, "F64": torch.float64}
METADATA = "__metadata__"


def read_tensors(path: Path, device: str) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata. On the CPU the tensors are a private mapping of the file."""
    data = np.memmap(path, np.uint8, "c")
    start = 8 + int.from_bytes(data[:8].tobytes(), "little")
    header = json.loads(data[8:start].tobytes())
    metadata, tensors = header.pop(METADATA, {}), {}
    for name, entry in header.items():
        begin, end = entry["data_offsets"]
        values = torch.from_numpy(data[start + begin : start + end]).view(TYPES[entry["dtype"]])
        tensors[name] = values.view(entry["shape"]).to(device)
    return tensors, metadata


def write_tensors(path: Path, tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> None:
    names = {dtype: name for name, dtype in TYPES.items()}
    header: dict[str, object] = {METADATA: metadata}
    end = 0
    for name, values in tensors.items():
        begin, end = end, end + values.numel() * values.element_size()
        entry = {"dtype": names[values.dtype], "shape": list(values.shape)}
        header[name] = entry | {"data_offsets": [begin, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)  # aligns the tensors
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for values in tensors.values():
            file.write(values.cpu().contiguous().numpy().data)
