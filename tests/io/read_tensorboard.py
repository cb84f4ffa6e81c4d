"""Checks a run's event files against its metrics.jsonl, through TensorBoard's own reader.

Each numeric key but `step` must be a scalar with the same steps and, to f32, the same values; no
other scalar may exist; each image must decode at its stated size.
Usage: python read_tensorboard.py RUN
"""

import collections
import io
import json
import pathlib
import sys

import numpy as np
from PIL import Image
from tensorboard.backend.event_processing.plugin_event_accumulator import (
    EventAccumulator,
)
from tensorboard.util.tensor_util import make_ndarray

# Text may hold fewer digits than f32: "%.6g" is off by up to 5e-6 of the value.
TOLERANCE = 6e-6


def logged(run):
    """{key: [(step, value), ...]} from metrics.jsonl."""
    series = collections.defaultdict(list)
    for line in (run / "metrics.jsonl").read_text().splitlines():
        record = json.loads(line)
        for key, value in record.items():
            if key != "step" and type(value) in (int, float):
                series[key].append((record["step"], value))
    return series


def shown(reader, plugin):
    """{tag: [(step, array), ...]} as one of TensorBoard's tabs gets it."""
    if plugin not in reader.ActivePlugins():
        return {}
    return {
        tag: [(event.step, make_ndarray(event.tensor_proto)) for event in reader.Tensors(tag)]
        for tag in reader.PluginTagToContent(plugin)
    }


def faults(expected, scalars, images):
    if not expected:
        yield "metrics.jsonl holds no numbers"
    for tag in sorted(expected.keys() | scalars.keys()):
        wanted, found = expected.get(tag, []), scalars.get(tag, [])
        if [step for step, _ in wanted] != [step for step, _ in found]:
            yield f"{tag}: the steps differ: {len(wanted)} in metrics.jsonl, {len(found)} in events"
            continue
        for (step, value), (_, stored) in zip(wanted, found, strict=True):
            if not np.isclose(stored, value, rtol=TOLERANCE, atol=0, equal_nan=True):
                yield f"{tag}, step {step}: {value} in metrics.jsonl, {stored} in events"
    for tag, series in images.items():
        for step, (width, height, png) in series:
            image = Image.open(io.BytesIO(png))
            image.load()
            if image.size != (int(width), int(height)):
                yield f"{tag}, step {step}: the image is {image.size}, not the stated size"


def main(run):
    reader = EventAccumulator(str(run), tensor_size_guidance={"scalars": 0, "images": 0})
    reader.Reload()
    scalars, images = shown(reader, "scalars"), shown(reader, "images")
    found = list(faults(logged(run), scalars, images))
    if found:
        sys.exit("\n".join(found))
    values, pictures = (sum(map(len, kind.values())) for kind in (scalars, images))
    print(f"{values} values of {len(scalars)} scalars agree; {pictures} images decode")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(pathlib.Path(sys.argv[1]))
