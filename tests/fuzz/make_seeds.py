"""Writes each fuzzer's first inputs, from the project's configs and test files.

Usage: make_seeds.py FOLDER. Each seed is a mode and parts, as its fuzz_NAME.c takes them.
"""

import bz2
import io
import json
import lzma
import struct
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

FILES = Path("tests/io/files")
Seeds = Iterator[tuple[int, list[bytes]]]


def read(name: str) -> bytes:
    return (FILES / name).read_bytes()


def entries(name: str) -> dict[str, bytes]:
    with zipfile.ZipFile(FILES / name) as archive:
        return {entry.split("/", 1)[-1]: archive.read(entry) for entry in archive.namelist()}


def config() -> Seeds:
    for path in sorted(Path("configs").glob("*/*.yaml"))[::3]:
        yield 0, [path.read_bytes()]
    text = 'train: {int: &a 10_000, real: *a, bool: True, ints: [1, 2], path: !bytes "\\xFF"}\n'
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-be":
        yield 0, [text.encode(encoding)]
    studies = b"""studies:
  s:
    measure: quality
    sweep: {sample.cfg: $scales}
    variants: {a: {name: A, random: true}, b: {sample: {cfg: 1}}}
    claims: {c: {quantity: recall, value: a@0.5 - b@best, above: 0}}
    paper: {cifar10: {a@0.5: {recall: 0.6}}}
"""
    setup = b"format: 1\npaper: cifar10\nskip: [s.b]\nvalues: {scales: [0, 0.5]}\n"
    yield 1, [b"setup: other\nmodels: {main: {config: a}}\n" + studies, setup]
    yield 3, [b"include: [other]\nseeds: 2\n" + setup, studies]


def matlab() -> Seeds:
    """Each file as it is, and each of its variables uncompressed."""
    for path in sorted(Path("tests/formats/arrays").glob("*-v7.mat")):
        whole, at = path.read_bytes(), 128
        yield 0, [whole]
        while at < len(whole):
            end = at + 8 + int.from_bytes(whole[at + 4 : at + 8], "little")
            yield 0, [whole[:128] + zlib.decompress(whole[at + 8 : end])]
            at = end


def arrays() -> Seeds:
    yield from matlab()
    for name in "plain.npy", "dict.npy", "stored.npz", "packed.npz", "images.npz", "zip.pth":
        yield 0, [read(name)]
    for mode, name in (1, "stored.npz"), (2, "packed.npz"):
        for entry in entries(name).values():
            yield mode, [entry]
    yield 1, [read("plain.npy"), read("plain.npy")]
    for name in "legacy.pth", "types.safetensors":
        yield 0, [read(name)]
    # A CIFAR batch as Python 2 pickles one, and an array in protocol 5.
    dtype = b"cnumpy\ndtype\nU\x02u1\x85R(K\x03U\x01|tb"
    data = b"cnumpy\n_reconstruct\n)R(K\x01K\x02K\x01\x86" + dtype + b"\x89U\x02abtb"
    yield 0, [b"\x80\x02}(U\x04data" + data + b"U\x06labels](K\x00K\x01eu."]
    yield 0, [b"\x80\x05}U\x01xcnumpy\n_frombuffer\n(C\x01a" + dtype + b"K\x01\x85U\x01FtRs."]
    for mode in 0, 3, 20:
        yield mode, [struct.pack(">5I", 0x804, 1, 5, 5, 3) + bytes(range(75))]
        yield mode, [struct.pack(">5I2f", 0xD04, 1, 1, 1, 2, 0.5, 1)]
    yield 4, [b"\x03first", b"\x09second"]


def torch() -> Seeds:
    yield 0, [read("legacy.pth")]
    for name in "zip.pth", "protocol5.pth":
        held = entries(name)
        storages = [held[key] for key in sorted(held) if key.startswith("data/")]
        yield 0, [read(name)]
        yield 1, [held["data.pkl"], b"little", *storages]
    storage = b"(U\x07storagectorch\nFloatStorage\nU\x010U\x03cpuK\x04tQ"
    view = b"K\x00K\x02K\x02\x86K\x01K\x02\x86tR."
    tensor = b"\x80\x02ctorch._utils\n_rebuild_tensor_v2\n(" + storage + view
    yield 255, [tensor, b"big", bytes(16)]
    preamble = b"\x80\x02\x8a\x0a" + bytes(10) + b".\x80\x02M\xe9\x03.\x80\x02}."
    yield 0, [preamble + tensor + b"\x80\x02]U\x010a." + struct.pack("<q16x", 4)]


def safetensors() -> Seeds:
    whole = read("types.safetensors")
    end = 8 + int.from_bytes(whole[:8], "little")
    yield 0, [whole]
    yield 1, [whole[8:end], whole[end:]]
    scalings = {f"scaling.{of}.{part}": "[1, 0.5]" for of in "xc" for part in ("offset", "scale")}
    for keys in (
        "network=dit shape=2,4,4 classes=3 width=8 depth=1 heads=2 patch=2 sigma=true",
        "network=adm shape=1,4,4 width=32 depth=1 multipliers=1 attention=1 heads=2",
        "network=mlp shape=2 classes=3 width=4 depth=1 frequencies=2 sigma=true",
        "network=resmlp shape=2,3 width=8 depth=1 condition=2,2 skip=true",
        "network=resmlp shape=2,3 width=8 depth=1 condition=2,1 frames=1,32,32,3 trunk_width=16",
        "network=unet1d shape=2,4 width=8 multipliers=1,2 groups=2 time_width=4 condition=2,2",
    ):
        metadata = {"uaflow.kind": "model", "uaflow.format": "1"}
        metadata |= dict(f"model.{key}".split("=") for key in keys.split())
        metadata |= scalings if "condition" in keys else {}
        yield 1, [json.dumps({"__metadata__": metadata}).encode()]
        yield 2, ["\n".join(f"{key}={value}" for key, value in metadata.items()).encode()]


def csv() -> Seeds:
    for text in (
        "a,b\n1.5,1200.5\n-2.25,900\n0.125,1500\n",
        "Werk;;\r\nDatum;Temp °C;Last\r\n30.01.2024;1,5;1.200,5\r\n31.01.2024;-2,25;900\r\n",
        '"a, ""in""\ntwo lines", b\n"1.5","1,200.5"\n(2.25),$9\n# a pause\n12%,1\nTotal,3\n',
        "t\ta\tb\n[s]\t[m]\t[W]\n3\t1\t2\n2\t5\t1\n1\t2\t3\nSource: a meter\n",
        "# a b\n1.5e+00 1.2e+03\n-2.25e+00  9e+02\n",
        "value\n1,5\n-2,25\n4\n",
        "unique_id,ds,y\nA,2020-01-01,1\nB,2020-01-01,900\nA,2020-01-02,-999\nB,2020-01-02,7\n",
        "store,a,t,y\n1,x,0,3\n1,z,0,7\n2,x,0,5\n1,x,1,1\n1,z,1,9\n2,x,1,6\n",
    ):
        for encoding in "utf-8", "utf-16", "cp1252":
            yield 0, [text.encode(encoding)]


def zarr_array(shape: list[int], chunks: list[int], codec: str, order: str = "C") -> bytes:
    compressor = {"id": codec} if codec else None
    keys = {"shape": shape, "chunks": chunks, "dtype": "|u1", "order": order}
    return json.dumps({"zarr_format": 2, "compressor": compressor, **keys}).encode()


def zarr() -> Seeds:
    for mode, codec, order in (1, "", "F"), (3, "zlib", "C"), (5, "blosc", "C"), (113, "zlib", "C"):
        states = [zarr_array([6, 5], [4, 3], codec, order), b"states"]
        actions = [zarr_array([6, 2], [6, 2], codec), b"actions"]
        ends = [zarr_array([2], [2], ""), b"\x02\x06"]
        yield mode, [*states, *actions, *ends, zarr_array([6, 2, 2, 3], [4, 2, 2, 3], ""), b"img"]
    uncompressed_blosc = struct.pack("<4B3I", 2, 1, 2, 1, 4, 4, 20) + b"abcd"
    for codec, chunk in ("", b"abcd"), ("blosc", uncompressed_blosc):
        yield 0, [zarr_array([2, 2], [2, 2], codec), chunk]
    for top, method in ("", zipfile.ZIP_STORED), ("top/", zipfile.ZIP_DEFLATED):
        packed = io.BytesIO()
        files = {".zgroup": b"{}", "data/state/.zarray": zarr_array([2, 2], [2, 2], "")}
        with zipfile.ZipFile(packed, "w") as archive:
            for name, contents in {**files, "data/state/0.0": b"abcd"}.items():
                archive.writestr(zipfile.ZipInfo(top + name), contents, method)
        yield 240, [packed.getvalue()]
    for start in b"PAR1", bytes(128) + b"DICM", b"<html>":  # formats that are only named
        yield 240, [start + bytes(8)]


def lzf() -> Seeds:
    yield 1, [b"\x11\x00" + b"\x02abc" + b"\x20\x02" + b"\xe0\x02\x00"]


def image() -> Seeds:
    for path in sorted((FILES / "images").iterdir()):
        yield 64, [path.read_bytes()]
    for name, contents in entries("variants.zip").items():
        if not name.endswith((".rgb", ".refusal")):
            yield 64, [contents]


def tar(files: dict[str, bytes], compression: str) -> bytes:
    """With a link, and without the padding that would take most of the mutations."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, contents in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(contents)
            archive.addfile(member, io.BytesIO(contents))
        link = tarfile.TarInfo("b/é.png")
        link.type, link.linkname = tarfile.SYMTYPE, "../a/1.png"
        archive.addfile(link)
    plain = packed.getvalue()[: archive.offset]
    return {"xz": lzma.compress(plain), "bz2": bz2.compress(plain)}.get(compression, plain)


def layouts() -> Seeds:
    png, npy = read("images/palette.png"), read("plain.npy")
    for mode, compression in (0, ""), (1, ""), (0, "xz"), (0, "bz2"):
        yield mode, [tar({"a/1.png": png}, compression)]
    yield 0, [read("packed.npz")]
    sets = [
        {"s/train/a/1.png": png, "s/train/b/1.png": png, "s/val/images/1.png": png},
        {"0/a.png": png, "dataset.json": b'{"labels": [["0/a.png", 3]]}'},
        {"a.png": png, "metadata.csv": b"file_name,label\na.png,cat\n"},
        {"a.png": png, "metadata.jsonl": b'{"file_name": "a.png", "label": 1}\n'},
        {"0.png": png, "0.cls": b"1", "1.png": png, "1.cls": b"0", "1.json": b'{"label": "a"}'},
        {"img-mean-std-1.npy": npy, "img-mean-std-10.npy": npy},
        {"a/1.npy": npy, "b/1.pt": read("zip.pth")},
    ]
    for files in sets:
        for mode in 2, 3, 9:
            yield mode, [part for name, data in files.items() for part in (name.encode(), data)]


def main() -> None:
    for seeds in config, arrays, torch, safetensors, csv, zarr, lzf, image, layouts:
        folder = Path(sys.argv[1]) / seeds.__name__
        folder.mkdir(parents=True, exist_ok=True)
        for index, (mode, parts) in enumerate(seeds()):
            (folder / str(index)).write_bytes(bytes([mode]) + b"\n==\n".join(parts))


if __name__ == "__main__":
    main()
