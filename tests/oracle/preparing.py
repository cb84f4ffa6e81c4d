"""`uaflow prepare` against Pillow, NumPy and torchvision: the largest error, in grey levels."""

import pathlib
import pickle
import struct
import zlib

import h5py
import numpy as np
from PIL import Image
from torchvision.datasets import ImageFolder

from oracle.image_variants import as_pillow_reads, variants
from peer.crop import adm_crop

TOLERANCE = 0


def prepared(uaflow, source, **flags):
    out = source.with_name("prepared.h5")
    uaflow.run("prepare", source, out=out, overwrite=True, **flags)
    with h5py.File(out) as file:
        return {name: file[name][:] for name in file} | dict(file.attrs)


def gap(ours, theirs):
    assert ours.shape == theirs.shape, f"{ours.shape} is not {theirs.shape}"
    return np.abs(ours.astype("f8") - theirs).max()


def pillow_reads(path):
    return as_pillow_reads(pathlib.Path(path).read_bytes())


def legacy_pixels(path):
    """Pillow clips 16-bit grey at 255, so that alone is brought to 8 bits here."""
    with Image.open(path) as image:
        if image.mode.startswith("I"):
            return Image.fromarray((np.asarray(image) >> 8).astype("u1")).convert("RGB")
        return image.convert("RGBA").convert("RGB")


def noise(random, width, height, mode="RGB"):
    """The hardest picture to resize alike: it overshoots everywhere."""
    return Image.frombytes(mode, (width, height), random.bytes(4 * width * height))


def write_png(path, values, colour_type, depth, interlaced=False):
    """Pillow writes neither 16-bit colour nor Adam7. `values` is [H, W, C]."""

    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    adam7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2)]
    passes = [*adam7, (1, 0, 2, 1)] if interlaced else [(0, 0, 1, 1)]
    stored = values.astype(f">u{depth // 8}")
    lines = [b"\0" + line.tobytes() for y, x, dy, dx in passes for line in stored[y::dy, x::dx]]
    header = struct.pack(">2I5B", *values.shape[1::-1], depth, colour_type, 0, 0, interlaced)
    chunks = (
        b"IHDR" + header,
        b"gAMA\0\1\x86\xa0",
        b"IDAT" + zlib.compress(b"".join(lines)),
        b"IEND",
    )
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks)))


def write_every_kind(root):
    """A class folder for each kind."""
    random = np.random.default_rng(0)

    def place(kind, name):
        (root / kind).mkdir(parents=True, exist_ok=True)
        return root / kind / name

    def of(mode):
        return noise(random, *random.integers(20, 200, 2).tolist(), mode)

    for sampling in range(3):
        of("RGB").save(place("JPEG", f"{sampling}.jpg"), subsampling=sampling)
    of("RGB").save(place("JPEG", "progressive.jpeg"), progressive=True)
    of("RGB").save(place("JPEG", "rgb.jpg"), keep_rgb=True)
    turned = Image.Exif()
    turned[0x0112] = 6
    of("RGB").save(place("JPEG", "turned.jpg"), exif=turned)
    of("L").save(place("grey", "a.jpg"))
    of("L").save(place("grey", "b.png"))
    of("1").save(place("grey", "c.png"))
    of("CMYK").save(place("CMYK", "a.jpg"))
    ycck = place("CMYK", "a.jpg").read_bytes().replace(b"Adobe\0d\0\0\0\0\0", b"Adobe\0d\0\0\0\0\2")
    assert ycck != place("CMYK", "a.jpg").read_bytes()
    place("CMYK", "ycck.jpg").write_bytes(ycck)
    for bits in 1, 2, 4, 8:
        of("RGB").quantize(2**bits).save(place("palette", f"{bits}.png"), bits=bits)
    of("RGB").quantize(9).save(place("palette", "clear.png"), transparency=bytes(range(9)))
    for mode in "RGBA", "LA":
        of(mode).save(place("alpha", f"{mode}.png"))
    for kind, channels in {0: 1, 2: 3, 4: 2, 6: 4}.items():
        values = random.integers(0, 2**16, (70, 91, channels))
        write_png(place("16-bit", f"{kind}.png"), values, kind, 16)
        write_png(place("interlaced", f"{kind}.png"), values >> 8, kind, 8, interlaced=True)
    of("RGB").save(place("PNG named .JPEG", "a.JPEG"), "PNG")
    of("RGB").save(place("upper case", "A.PNG"))
    of("RGB").save(place("upper case/deeper", "B.JPG"))


def kinds_of_image(uaflow, folder):
    write_every_kind(folder / "images")
    theirs = ImageFolder(folder / "images", loader=pillow_reads)
    x = np.stack([adm_crop(image, 32) for image, _ in theirs])
    ours = prepared(uaflow, folder / "images", size=32)
    assert ours["class_names"].split("\n") == theirs.classes
    assert ours["y"].tolist() == theirs.targets
    errors = {
        kind: gap(ours["x"][ours["y"] == label], x[ours["y"] == label])
        for label, kind in enumerate(theirs.classes)
    }
    grey = np.stack([adm_crop(image.convert("L"), 32) for image, _ in theirs])
    errors["--grey"] = gap(prepared(uaflow, folder / "images", size=32, grey=True)["x"], grey)
    old = np.stack([adm_crop(legacy_pixels(path), 32) for path, _ in theirs.samples])
    ours = prepared(uaflow, folder / "images", size=32, legacy_pixels=True)
    errors["--legacy-pixels"] = gap(ours["x"], old)
    return errors


def formats_of_image(uaflow, folder):
    errors = {}
    for width, height in (61, 37), (40, 75):
        root = folder / str(width)
        root.mkdir()
        files = sorted(variants(width, height), key=lambda variant: variant[0])
        for name, file, _ in files:
            (root / name).write_bytes(file)
        ours = prepared(uaflow, root, size=37)
        refused = [name for name, _, right in files if isinstance(right, str)]
        assert ours["skipped"].split("\n") == refused
        right = [adm_crop(right, 37) for name, _, right in files if name not in refused]
        errors[f"{len(right)} of {width} x {height}"] = gap(ours["x"], np.stack(right))
    return errors


def sizes_of_image(uaflow, folder):
    random, root = np.random.default_rng(1), folder / "images"
    sizes = [(1, 1), (1, 40), (40, 1), (32, 32), (63, 64), (64, 64), (48, 32), (500, 375)]
    sizes += [(96, 99), (40, 1500), (1500, 40), (33, 4000), (513, 1025)]
    images = [noise(random, *size) for size in sizes + random.integers(2, 300, (100, 2)).tolist()]
    root.mkdir()
    for i, image in enumerate(images):
        image.save(root / f"{i:03}.png", compress_level=0)
    return {
        f"to {side}": gap(
            prepared(uaflow, root, size=side)["x"], np.stack([adm_crop(i, side) for i in images])
        )
        for side in (7, 32, 128)
    }


def arrays(uaflow, folder):
    random = np.random.default_rng(2)
    x, y = random.integers(0, 256, (30, 40, 50, 3), "u1"), random.integers(0, 9, 30)
    first, path = x.transpose(0, 3, 1, 2), folder / "a.npz"
    cropped = np.stack([adm_crop(Image.fromarray(image), 16) for image in x])
    real = (first / 127.5 - 1).astype("f4")
    cases = {
        "ADM's batch": ({"arr_0": x, "arr_1": y}, {}, first),
        "Keras's": (
            {"x_train": x, "x_test": x[..., 0], "y_test": y},
            {"split": "test"},
            first[:, :1],
        ),
        "real": ({"images": real.transpose(0, 2, 3, 1), "labels": y[:, None]}, {}, real),
        "flat": (
            {"a": x.reshape(30, -1), "b": y},
            {"array": "a", "labels": "b", "shape": "40,50,3"},
            first,
        ),
        "cropped": ({"x": first, "y": y}, {"size": 16}, cropped),
        "rounded": ({"x": x / 127.5 - 1, "y": y}, {"black": -1, "white": 1, "size": 16}, cropped),
    }
    errors = {}
    for name, (contents, flags, expected) in cases.items():
        np.savez_compressed(path, **contents)
        ours = prepared(uaflow, path, **flags)
        assert ours["x"].dtype == expected.dtype and (ours["y"] == y).all()
        errors[name] = gap(ours["x"], expected)
    return errors


def cifar(uaflow, folder):
    random = np.random.default_rng(3)
    x, y = random.integers(0, 256, (5, 20, 3072), "u1"), random.integers(0, 10, (5, 20), "u1")
    for form in "binary", "python":
        (folder / form).mkdir()
    for i in range(5):
        np.column_stack([y[i], x[i]]).tofile(folder / f"binary/data_batch_{i + 1}.bin")
        batch = {"batch_label": "a", "labels": y[i].tolist(), "data": x[i], "filenames": ["b"] * 20}
        (folder / f"python/data_batch_{i + 1}").write_bytes(pickle.dumps(batch, 2))
    errors = {}
    for form in "binary", "python":
        ours = prepared(uaflow, folder / form)
        errors[form] = max(gap(ours["x"], x.reshape(-1, 3, 32, 32)), gap(ours["y"], y.ravel()))
    return errors


CASES = {
    "prepare: kinds of image": kinds_of_image,
    "prepare: formats of image": formats_of_image,
    "prepare: sizes of image": sizes_of_image,
    "prepare: NumPy's arrays": arrays,
    "prepare: CIFAR-10": cifar,
}
