"""What a compiled program costs, read from the compiler's own text."""

import collections
import math
import re
from typing import Any, NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) .*\{$")
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+))\[([\d,]*)\](\{[^}]*\})?")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_COLLECTIVE = re.compile(r"(all-|reduce-scatter|collective-)(?!.*-done)")
_WINDOWS = re.compile(r'"iteration_bounds":\[(.*?)\]')
_CYCLES = re.compile(r'"estimated_cycles":"(\d+)')
_SECTOR = 32  # bytes: the least that a GPU reads or writes at one address

# Counts of "kernels", "bytes", "cycles", "issued", "indexed" and "collectives".
Cost = collections.Counter[str]


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    arguments: str
    details: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.arguments)

    def called(self, role: str) -> list[str]:
        found = re.search(role + r"=(\{[^}]*\}|%[\w.-]+)", self.details)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []


def _elements(shape: str) -> list[int]:
    return [math.prod(map(int, filter(None, m[3].split(",")))) for m in _ARRAY.finditer(shape)]


def _bytes(shape: str) -> int:
    """In main memory. S(n) marks an array that a TPU keeps on the chip."""
    arrays = zip(_ARRAY.finditer(shape), _elements(shape), strict=True)
    return sum(count * int(m[2] or 8) // 8 for m, count in arrays if "S(" not in (m[4] or ""))


def _looks(one: Instruction) -> tuple[object, ...]:
    return one.opcode, one.shape, _WINDOWS.findall(one.details), _CYCLES.findall(one.details)


class Module:
    def __init__(self, text: str, issued: dict[str, float] | None = None) -> None:
        """`issued` has each kernel's bundles or instructions, from `listings`."""
        self._listed = issued or {}
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = self.computations[header[2]] = {}
                if header[1]:
                    self.entry = header[2]
            elif self.computations and (parts := _LINE.match(line)):
                current[parts[1]] = Instruction(*parts.groups(""))

    def whole(self) -> Cost:
        return self._cost(self.entry)

    def steps(self, *counts: int) -> tuple[Cost, int, int]:
        """The loop with one of `counts` trips: one trip, how often it is entered, and its trips."""

        def search(name: str, entries: int) -> list[tuple[Cost, int, int]]:
            found = []
            for one in self.computations[name].values():
                if one.opcode == "while" and self._trips(one) in counts:
                    found.append((self._cost(*one.called("body")), entries, self._trips(one)))
                elif one.opcode == "while":
                    found += search(one.called("body")[0], entries * self._trips(one))
            return found

        loops = search(self.entry, 1)
        if len(loops) != 1:
            raise ValueError(f"Expected one loop of {counts} trips, and found {len(loops)}.")
        return loops[0]

    def _trips(self, loop: Instruction) -> int:
        """One, if the count is not known when the program is compiled."""
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', loop.details):
            return int(known[1])
        test = self.computations[loop.called("condition")[0]].values()
        limits = [i.arguments for i in test if i.opcode == "constant" and i.arguments.isdigit()]
        return max([1, *map(int, limits)])

    def _inner(self, one: Instruction) -> list[Instruction]:
        called = (self.computations[name].values() for name in one.called("calls"))
        return [one, *(i for body in called for each in body for i in self._inner(each))]

    def _cost(self, name: str) -> Cost:
        total, scope = Cost(), self.computations[name]
        for one in scope.values():
            if one.opcode == "while":
                body = self._cost(*one.called("body"))
                total.update({kind: self._trips(one) * count for kind, count in body.items()})
            elif one.opcode == "conditional":
                roles = "branch_computations", "true_computation", "false_computation"
                branches = [self._cost(name) for role in roles for name in one.called(role)]
                total.update(max(branches, key=lambda cost: cost["bytes"] + cost["cycles"]))
            elif one.opcode == "call":
                total.update(self._cost(*one.called("to_apply")))
            elif one.opcode not in _FREE and not one.opcode.endswith("-done"):
                opcodes = [i.opcode for i in self._inner(one)]
                cycles = _CYCLES.search(one.details)
                total.update(
                    kernels=int("fusion" in opcodes or max(_elements(one.shape), default=0) > 1),
                    bytes=self._traffic(one, scope),
                    cycles=int(cycles[1]) if cycles else 0,
                    issued=self._issued(one),
                    indexed=sum(code in ("gather", "scatter", "sort") for code in opcodes),
                    collectives=sum(bool(_COLLECTIVE.match(code)) for code in opcodes),
                )
        return total

    def _issued(self, one: Instruction) -> Any:
        """A TPU runs a kernel's code once for each window, and lists only one of like kernels."""
        if not (windows := _WINDOWS.search(one.details)):
            return self._listed.get(one.name, 0)
        every = (i for scope in self.computations.values() for i in scope.values())
        twins = (i.name for i in every if i.name in self._listed and _looks(i) == _looks(one))
        name = one.name if one.name in self._listed else next(twins, "")
        return self._listed.get(name, math.nan) * math.prod(
            map(int, re.findall(r"\d+", windows[1]))
        )

    def _traffic(self, one: Instruction, scope: dict[str, Instruction]) -> int:
        """Each operand is read once and each result written once, or the part that is touched."""
        sizes = [_bytes(scope[name].shape) for name in one.operands]
        if one.opcode.endswith("-start"):  # its result lists its operand again
            return max(sizes, default=0) or _bytes(one.shape)
        inside, sources = {one.name: one} | scope, one.operands
        if one.opcode == "fusion":
            inside = self.computations[one.called("calls")[0]]
            parameters = [i for i in inside.values() if i.opcode == "parameter"]
            sources = [i.name for i in sorted(parameters, key=lambda i: int(i.arguments))]
        users = list(inside.values()) if one.opcode == "fusion" else [one]
        written = _bytes(one.shape)

        def touched(source: str, size: int) -> int:
            nonlocal written
            total = 0
            for user in (i for i in users if source in i.operands):
                kind = user.opcode if user.operands[0] == source else ""
                if kind == "bitcast":
                    total += touched(user.name, size)
                elif kind in ("slice", "dynamic-slice"):
                    total += _bytes(user.shape)
                elif kind == "gather":
                    total += _SECTOR * _elements(user.shape)[0]
                elif kind == "scatter":  # in place, as is the next
                    part = min(size, _SECTOR * _elements(inside[user.operands[2]].shape)[0])
                    total, written = total + part, written - size + part
                elif kind == "dynamic-update-slice":
                    written += min(size, _bytes(inside[user.operands[1]].shape)) - size
                else:
                    total += size
            return min(total, size)

        read = sum(touched(*pair) for pair in zip(sources, sizes, strict=True))
        return read + max(written, 0)
