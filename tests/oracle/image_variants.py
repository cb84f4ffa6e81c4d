"""Image files of many kinds, each with its right pixels: Pillow's, or where Pillow clips or cannot
write the kind, the values that were stored.

`python -m oracle.image_variants` writes tiny ones to tests/io/files/variants.zip for the C tests.
There NAME.rgb holds a width, a height and the pixels, and NAME.refusal some words of the error.
"""

import io
import struct
import zipfile

import numpy as np
import tifffile
from PIL import Image, ImageOps, PngImagePlugin

ORIENTATION = 0x0112


def over(image):
    image = image.convert("RGBA")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")


def as_pillow_reads(file):
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(file)))
    if image.mode.startswith("I"):  # which Pillow would clip at 255
        image = Image.fromarray((np.asarray(image) >> 8).astype("u1"))
    return over(image)


def saved(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def tiff(*pages, **options):
    file = io.BytesIO()
    layout = {key: options.pop(key) for key in ("byteorder", "bigtiff") if key in options}
    with tifffile.TiffWriter(file, **layout) as writer:
        for i, page in enumerate(pages):
            reduced = int(i > 0 and page.shape != pages[0].shape)
            writer.write(page, metadata=None, subfiletype=reduced, **options)
    return file.getvalue()


def bmp(size, bits, pixels, compression=0, header=40, rest=b"", gap=0):
    """`rest` is the masks or the palette."""
    fields = struct.pack("<I4H", 12, *size, 1, bits) if header == 12 else b""
    fields = fields or struct.pack("<I2i2HI20x", header, *size, 1, bits, compression)
    before = (fields + rest).ljust(header, b"\0") + bytes(gap)
    start = 14 + len(before)
    return b"BM" + struct.pack("<3I", start + len(pixels), 0, start) + before + pixels


def padded(lines):
    return b"".join(line.tobytes() + bytes(-line.nbytes % 4) for line in lines)


def orientations(noise):
    for value in range(1, 9):
        exif = Image.Exif()
        exif[ORIENTATION] = value
        exif.endian = "<>"[value % 2]
        for kind in "JPEG", "PNG", "WEBP", "TIFF":
            yield f"orientation {value}.{kind}", saved(noise("RGB"), kind, exif=exif, optimize=True)
    xmp = b'<x:xmpmeta tiff:Orientation="6"/>'
    for kind in "JPEG", "WEBP":
        yield f"orientation in XMP.{kind}", saved(noise("RGB"), kind, xmp=xmp, optimize=True)
    yield "orientation twice.webp", saved(noise("RGB"), "WEBP", xmp=xmp, exif=exif)
    for packed in False, True:
        text = PngImagePlugin.PngInfo()
        text.add_text("Raw profile type exif", f"\nexif\n99\n{exif.tobytes().hex()}\n", packed)
        yield f"orientation in text {packed}.png", saved(noise("RGBA"), "PNG", pnginfo=text)
    png = saved(noise("RGB"), "PNG", exif=exif)
    start, end = png.index(b"eXIf") - 4, png.index(b"IDAT") - 4
    yield "orientation last.png", png[:start] + png[end:-12] + png[start:end] + png[-12:]
    yield (
        "orientation of YCbCr.tif",
        saved(noise("YCbCr"), "TIFF", exif=exif, compression="tiff_lzw"),
    )


def written_by_pillow(noise):
    for kind, modes in {
        "PNG": "RGBA LA I;16",
        "TIFF": "1 L LA P RGB RGBA RGBX CMYK I;16 I;16B",
        "BMP": "1 L P RGB RGBA",
        "WEBP": "RGB RGBA",
        "GIF": "1 L P",
    }.items():
        for mode in modes.split():
            yield f"mode {mode}.{kind}", saved(noise(mode), kind)
    for mode in "L", "RGB":
        image = noise(mode)
        yield f"clear colour {mode}.png", saved(image, "PNG", transparency=image.getpixel((0, 0)))
    yield "clear palette.png", saved(noise("P"), "PNG", transparency=bytes(range(0, 256, 32)))
    yield "clear.gif", saved(noise("P"), "GIF", transparency=2)
    yield "interlaced.gif", saved(noise("P").resize((16, 19)), "GIF", interlace=True)
    inset = bytearray(saved(noise("P"), "GIF"))
    inset[inset.index(b",\0\0\0\0") + 1] = 2
    yield "inset.gif", bytes(inset)
    for mode in "RGB", "RGBA":
        yield f"lossless {mode}.webp", saved(noise(mode), "WEBP", lossless=True)
    for kind in "GIF", "WEBP", "PNG":
        more = {"save_all": True, "append_images": [noise("RGB").quantize(4).convert("RGB")]}
        yield f"animated.{kind}", saved(noise("P").convert("RGB"), kind, **more)
    for compression in "tiff_lzw", "packbits", "tiff_adobe_deflate", "jpeg":
        image = noise("RGB")
        strips = {"compression": compression, "strip_size": 8 * 3 * image.width}
        yield f"{compression}.tif", saved(image, "TIFF", **strips)
    yield "jpeg YCbCr.tif", saved(noise("YCbCr"), "TIFF", compression="jpeg")
    yield "group4.tif", saved(noise("1"), "TIFF", compression="group4")


def tiffs(random, width, height):
    deep = random.integers(0, 2**16, (height, width, 4), "u2")
    flat = (deep >> 8).astype("u1")
    rgb, grey = Image.fromarray(flat[..., :3]), Image.fromarray(flat[..., 0]).convert("RGB")
    for name, values in ("8", flat), ("16", deep):
        colour, planes = values[..., :3], values.transpose(2, 0, 1)
        packed = {"photometric": "rgb", "compression": "zlib", "predictor": True}
        yield f"tiled {name}.tif", tiff(colour, tile=(16, 16), **packed), rgb
        yield f"strips {name}.tif", tiff(colour, rowsperstrip=2, byteorder=">", **packed), rgb
        for tile in None, (16, 16):
            file = tiff(planes, planarconfig="separate", extrasamples=[2], tile=tile, **packed)
            yield f"planar {name} {bool(tile)}.tif", file, over(Image.fromarray(flat))
        inverted = tiff(values[..., 0], photometric="miniswhite", bigtiff=True)
        yield f"white is zero {name}.tif", inverted, ImageOps.invert(grey)
        yield f"inks {name}.tif", tiff(values, photometric="separated")
    yield "premultiplied.tif", tiff(flat, photometric="rgb", extrasamples=[1])
    untagged = tiff(flat, photometric="rgb", extrasamples=[2])
    yield "untagged alpha.tif", untagged.replace(b"\x52\x01\x03\x00", b"\xf0\xfd\x03\x00", 1)
    yield "pyramid.tif", tiff(flat[..., 0], flat[::2, ::2, 0]), grey
    bits = np.unpackbits(deep[..., :1].astype(">u2").view("u1"), axis=2)[..., :12]
    lines = np.packbits(bits.reshape(height, -1), axis=1)
    twelve = tiff(lines, photometric="minisblack")
    for tag, kind, old, new in (256, 4, lines.shape[1], width), (258, 3, 8, 12):
        entries = (struct.pack("<2H2I", tag, kind, 1, value) for value in (old, new))
        twelve = twelve.replace(*entries, 1)
    yield "packed 12.tif", twelve, grey
    yield "float.tif", tiff(flat[..., 0].astype("f4")), "a TIFF of floats"
    yield "signed.tif", tiff(flat[..., 0].astype("i2")), "a TIFF of signed integers"
    yield "32 bits.tif", tiff(flat[..., 0].astype("u4")), "more than 16 bits"
    yield "pages.tif", tiff(flat[..., 0], flat[..., 1]), "several pages"
    bands = tiff(flat, photometric="minisblack", planarconfig="contig")
    yield "bands.tif", bands, "channels beside"
    yield "Lab.tif", tiff(flat[..., :3], photometric="cielab"), "not grey, RGB"
    yield "cut.tif", tiff(flat[..., 0])[:-3], "a broken TIFF"


def bmps(random, width, height):
    size, values = (width, height), random.integers(1, 256, (height, width, 4), "u1")
    rgba = Image.fromarray(values[::-1, :, [2, 1, 0, 3]].copy())
    yield "downwards.bmp", bmp((width, -height), 24, padded(values[..., :3]))
    yield "gap.bmp", bmp(size, 24, padded(values[..., :3]), gap=10), rgba.convert("RGB")
    masks = struct.pack("<4I", 0xFF0000, 0xFF00, 0xFF, 0xFF000000)
    for header in 56, 108, 124:
        yield f"alpha {header}.bmp", bmp(size, 32, padded(values), 3, header, masks), over(rgba)
    extremes = np.array([0, 0xF800, 0x7E0, 0x1F, 0xFFFF], "<u2")[values[..., 0] % 5]
    yield "565.bmp", bmp(size, 16, padded(extremes), 3, rest=struct.pack("<3I", 0xF800, 0x7E0, 31))
    yield "555.bmp", bmp(size, 16, padded(extremes & 0x1F))
    yield "OS2.bmp", bmp(size, 8, padded(values[..., 0] | 0xF8), header=12, rest=random.bytes(768))
    palette = random.bytes(64)
    yield "4 bits.bmp", bmp(size, 4, padded(values[:, : (width + 1) // 2, 0]), rest=palette)
    for bits, listed in (8, b"\0\3\1\2\3\0"), (4, b"\0\4\x12\x34"):
        line = listed + bytes([width - listed[1], 0x0B]) + b"\0\0"
        rest = palette.ljust(4 << bits, b"\0")
        runs = bmp(size, bits, line * height + b"\0\1", 8 // bits, rest=rest)
        yield f"runs {bits}.bmp", runs
    yield "cut runs.bmp", runs[:-12], "cut short"
    yield "cut.bmp", bmp(size, 32, padded(values))[:-1], "cut short"


def variants(width, height):
    """(name, file, its pixels or some words of its refusal)"""
    random = np.random.default_rng(width)

    def noise(mode):
        if mode == "P":
            return noise("RGB").quantize(8)
        return Image.frombytes(mode, (width, height), random.bytes(4 * width * height))

    cut = [(f"cut.{kind}", saved(noise("RGB"), kind)[:-9], "a broken") for kind in ("GIF", "WEBP")]
    for name, file, *right in (
        *orientations(noise),
        *written_by_pillow(noise),
        *tiffs(random, width, height),
        *bmps(random, width, height),
        *cut,
    ):
        yield name, file, right[0] if right else as_pillow_reads(file)


def main():
    with zipfile.ZipFile("tests/io/files/variants.zip", "w") as archive:

        def add(name, contents):
            archive.writestr(zipfile.ZipInfo(name), contents, zipfile.ZIP_DEFLATED)

        for name, file, right in variants(5, 3):
            add(name, file)
            if isinstance(right, str):
                add(f"{name}.refusal", right)
            else:
                add(f"{name}.rgb", bytes(right.size) + right.tobytes())


if __name__ == "__main__":
    main()
