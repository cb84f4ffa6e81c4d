"""From raw measurements to ratios, each beside its target."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from statistics import median
from typing import Any

Cell = dict[str, Any]  # a work's measurements, with its work, model, precision and batch

SPEED_TARGETS = {
    "sample": ("sampling with uncertainty", {"eager": 1.5, "compiled": 1.15}),
    "train": ("a CUFM training step", {"eager": 1.4, "compiled": 1.1}),
}
MEMORY_TARGETS = {"sample": ("sampling", 0.5), "train": ("training", 0.7)}
LINEAR, FLAT = 1.1, 1.05  # what "time linear, memory flat" is taken to allow


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    other: str
    ratios: Sequence[float]  # one for each round
    target: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        ratio = median(self.ratios)
        return ratio >= self.target if self.at_least else ratio <= self.target


def median_and_range(values: Sequence[float], unit: str = "", digits: int = 3) -> str:
    """The median, then the least and the most."""
    text = f"{median(values):.{digits}g}{unit}"
    if len(values) > 1:
        text += f" ({min(values):.{digits}g} to {max(values):.{digits}g})"
    return text


def mebibytes(count: int) -> str:
    return f"{count / 2**20:,.0f} MiB"


def time_row(what: str, cell: Cell, other: str, target: float, speed_up: bool = False) -> Row:
    """The ratio is taken within each round, where the machine's load is most alike."""
    ours, theirs = cell["seconds"]["uaflow"], cell["seconds"][other]
    ratios = [b / a if speed_up else a / b for a, b in zip(ours, theirs, strict=True)]
    return Row(
        what, median_and_range(ours, " s"), median_and_range(theirs, " s"), ratios, target, speed_up
    )


def contest_rows(cell: Cell) -> Iterator[Row]:
    if "vanilla" in cell["seconds"]:
        yield time_row("wall time with uncertainty / vanilla", cell, "vanilla", 1.15)
    name, targets = SPEED_TARGETS[cell["work"]]
    peers = [peer for peer in targets if peer in cell["seconds"]]
    for peer in peers:
        yield time_row(f"{name}: speed / {peer}", cell, peer, targets[peer], speed_up=True)
    name, target = MEMORY_TARGETS[cell["work"]]
    peaks = cell["peak_bytes"]
    leaner = min(peers, key=peaks.get)
    ours, theirs = peaks["uaflow"], peaks[leaner]
    what = f"peak memory in {name} / {leaner}"
    yield Row(what, mebibytes(ours), mebibytes(theirs), [ours / theirs], target)


def scale_rows(cell: Cell) -> Iterator[Row]:
    """The time of a FLOP is taken beyond the least run, so that fixed costs do not flatter it.
    There is no such row for a model so small that fixed costs are all there is to time."""
    seconds, peaks, work = cell["seconds"], cell["peak_bytes"], cell["tflops"]
    least = median(seconds["least"])

    def paces(name: str) -> list[float]:
        return [(elapsed - least) / (work[name] - work["least"]) for elapsed in seconds[name]]

    for name in ("samples", "steps"):
        what = f"ten times the {name}"
        if min(seconds["small"]) > 1.1 * max(seconds["least"]):
            ratios = [paces(name)[0] / small for small in paces("small")]
            times = median_and_range(seconds[name], " s"), median_and_range(seconds["small"], " s")
            yield Row(f"{what}: time a FLOP", *times, ratios, LINEAR)
        ours, base = peaks[name], peaks["small"]
        yield Row(f"{what}: host memory", mebibytes(ours), mebibytes(base), [ours / base], FLAT)


def rows_of(cell: Cell) -> Iterator[Row]:
    if cell["work"] == "flops":
        ours, vanilla = cell["uaflow"], cell["vanilla"]
        what = "TFLOPs per image with uncertainty / vanilla"
        yield Row(what, f"{ours:.4g}", f"{vanilla:.4g}", [ours / vanilla], 1.135)
    elif cell["work"] == "start":
        yield time_row("process start to the first step / eager", cell, "eager", 0.1)
    elif cell["work"] == "scale":
        yield from scale_rows(cell)
    else:
        yield from contest_rows(cell)


def as_json(cells: Sequence[Cell]) -> list[Cell]:
    def summary(row: Row) -> dict[str, Any]:
        return asdict(row) | {"ratio": median(row.ratios), "met": row.met}

    return [cell | {"rows": [summary(row) for row in rows_of(cell)]} for cell in cells]


def as_markdown(cells: Sequence[Cell]) -> str:
    lines = ["| case | work | uaflow | against | ratio | target | |", "| --- " * 7 + "|"]
    for cell in cells:
        parts = cell["model"], cell["precision"], cell["batch"] and f"batch {cell['batch']}"
        for row in rows_of(cell):
            columns = (
                ", ".join(filter(None, parts)),
                row.what,
                row.ours,
                row.other,
                median_and_range(row.ratios, digits=4 if cell["work"] == "flops" else 3),
                f"{'≥' if row.at_least else '≤'} {row.target}",
                "met" if row.met else "**missed**",
            )
            lines.append(f"| {' | '.join(columns)} |")
    lines += ["", "Medians, then the least and the most. A round of sampling is 4 Heun steps."]
    for precision in ("f32", "bf16"):
        checked = [c["errors"] for c in cells if c["precision"] == precision and "errors" in c]
        if checked:
            worst = max(max(errors.values()) for errors in checked)
            lines.append(f"In {precision} the two sides' values differ by at most {worst:.1e}.")
    lines += sorted({f"- {d}" for cell in cells for d in cell.get("devices", {}).values()})
    return "\n".join(lines) + "\n"
