"""How the sides share the machine while they are timed.

A shared machine's speed moves by a third within seconds, which is more than the differences to be
measured. So on a CPU all sides run their round at once, in slices: one runs while the others are
stopped, and a side's time is the sum of its slices. All then meet the same disturbances."""

import time
from collections.abc import Mapping

from .sides import Side

Seconds = dict[str, float]


def whole_round(sides: Mapping[str, Side], backwards: bool) -> Seconds:
    names = reversed(list(sides)) if backwards else sides
    return {name: sides[name].ask("round")["seconds"] for name in names}


def sliced_round(sides: Mapping[str, Side], slices: Seconds) -> Seconds:
    seconds = dict.fromkeys(sides, 0.0)
    for side in sides.values():
        side.pause()
        side.request("round")
    unfinished = dict(sides)
    while unfinished:
        for name, side in list(unfinished.items()):
            began = time.perf_counter()
            side.resume()
            finished = side.answers_within(slices[name])
            side.pause()
            seconds[name] += time.perf_counter() - began
            if finished:
                del unfinished[name]
    for side in sides.values():
        side.resume()
        side.answer()
    return seconds


def take_turns(sides: Mapping[str, Side], rounds: int, shortest: float) -> dict[str, list[float]]:
    """Each side's seconds for each round. The fastest side's slices are `shortest` seconds long,
    and the others' as much longer as their last round was, so that all end together. With 0,
    rounds run whole, in an order that reverses each time."""
    timed: list[Seconds] = []
    for index in range(rounds):
        if shortest == 0:
            timed.append(whole_round(sides, backwards=index % 2 == 1))
            continue
        last = timed[-1] if timed else dict.fromkeys(sides, 1.0)
        scale = shortest / min(last.values())
        timed.append(sliced_round(sides, {name: scale * last[name] for name in sides}))
    return {name: [seconds[name] for seconds in timed] for name in sides}
