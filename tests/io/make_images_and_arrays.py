"""Writes the tiny files in files/ that come from NumPy and Pillow. The tests read them without
Python. Usage: python make_images_and_arrays.py
"""

import pathlib

import numpy as np
from PIL import Image

FOLDER = pathlib.Path(__file__).parent / "files"


def write_arrays():
    """The same [4, 3, 5] table, of element number mod 7, stored in many ways."""
    table = np.arange(60).reshape(4, 3, 5) % 7
    kinds = {code: table.astype(code) for code in ("u1", "i8", "f2", ">f4", ">u2")}
    kinds["fortran"] = np.asfortranarray(table.astype("f8"))
    others = {"single": 2.5, "text": ["a"], "bad": [[0, 1], [256, 0.5], [np.nan, 0]]}
    np.savez(FOLDER / "stored.npz", **kinds, **others)
    np.savez_compressed(FOLDER / "packed.npz", **kinds, **others)
    np.save(FOLDER / "dict.npy", kinds)
    np.save(FOLDER / "plain.npy", kinds["fortran"])


def write_images():
    """Each 9 x 6 image, and in images.npz what Pillow reads from it."""
    random, folder = np.random.default_rng(0), FOLDER / "images"
    folder.mkdir(exist_ok=True)

    def noise(mode):
        return Image.frombytes(mode, (9, 6), random.bytes(4 * 9 * 6))

    noise("RGB").save(folder / "colour.jpg", optimize=True)
    noise("RGB").save(folder / "progressive.JPG", progressive=True)
    noise("L").save(folder / "grey.jpeg", optimize=True)
    noise("CMYK").save(folder / "cmyk.jpg", optimize=True)
    noise("RGB").save(folder / "png.JPEG", "PNG")
    noise("RGB").quantize(4).save(folder / "palette.png", bits=2, transparency=1)
    noise("RGBA").save(folder / "alpha.PNG")
    noise("I;16").save(folder / "deep.png")
    pixels = {}
    for path in sorted(folder.iterdir()):
        image = Image.open(path)
        if image.mode == "I;16":  # which Pillow would clip at 255
            image = Image.fromarray((np.asarray(image) >> 8).astype("u1"))
        pixels[path.name] = np.asarray(image.convert("RGB"))
    np.savez_compressed(FOLDER / "images.npz", **pixels)


if __name__ == "__main__":
    write_arrays()
    write_images()
