"""The tags and the control loops of the PLC in this process. They behave as those in ../plc/ do."""

import math
import random
import struct
from dataclasses import asdict
from types import SimpleNamespace

COUNTS_PER_UNIT = {"Int16": 100, "Int32": 1000, "TIME": 1000}


def as_float32(value):
    return struct.unpack("f", struct.pack("f", value))[0]


class Tag:
    """`value` is in the loop's own units and in seconds, and `raw` in the tag's type. `listeners` hear each change."""

    def __init__(self, name, kind, value, time, *, writable):
        self.name, self.kind, self.writable = name, kind, writable
        self.faults, self.held, self.listeners = {}, [], []
        self.raw, self.recorded = None, {}  # what a historian holds of it, by time
        self.set(value, time)

    def set(self, value, time, *, anew=False):
        counts = COUNTS_PER_UNIT.get(self.kind)
        raw = round(value * counts) if counts else as_float32(value) if self.kind == "Float" else value
        changed, self.raw, self.time = raw != self.raw, raw, time
        self.value = raw / counts if counts else raw
        for listener in self.listeners if changed or anew else ():
            listener()


class Program:
    """One `PlcLoop`, whose next scan is `due` at that time of the PLC's clock."""

    def __init__(self, loop, time, programs):
        self._programs = programs
        self.settings = SimpleNamespace(**asdict(loop))
        self.due, self.history = time + loop.sample_time, []
        self._noise = random.Random(loop.seed)
        level = self._level = loop.setpoints[0]
        gains = {"Kp": loop.kp, "Ti": loop.ti, "Td": loop.td}
        values = {"SP": level, "OP": level / loop.gain, "PV": level, "Auto": True, **gains}
        if loop.staged:
            values |= {f"Staged{name}": value for name, value in gains.items()} | {"Commit": False}
        if loop.heartbeat:
            values["Scans"] = 0.0
        if loop.max_bias:
            values |= {"OwnSP": level, "Bias": 0.0, "Beat": 0}
        self.tags = {}
        for name, value in values.items():
            usual = "UInt16" if name == "Beat" else "Boolean" if isinstance(value, bool) else "Float"
            kind = loop.types.get(name.replace("Staged", ""), usual)
            self.tags[name] = Tag(f"{loop.name}.{name}", kind, value, time, writable=name not in loop.read_only)
        self._outputs = [level / loop.gain]
        self._error = self._derivative = 0.0
        self._integral = level / loop.gain / loop.kp * loop.ti
        self._commit_was_high, self._beat = False, (0, -math.inf)

    def scan(self):
        settings, tags, time = self.settings, self.tags, self.due
        scans = len(self.history) + 1
        if settings.staged:
            self._take_staged_gains(time)
        if settings.hold and scans % settings.hold == 0:
            setpoint = settings.setpoints[scans // settings.hold % len(settings.setpoints)]
            tags.get("OwnSP", tags["SP"]).set(setpoint, time)
        if settings.max_bias:
            self._add_bias(time)
        if settings.schedule:
            tags["Kp"].set(settings.schedule[scans // settings.schedule_hold % len(settings.schedule)], time)
        tags["PV"].set(self._measure(), time)
        tags["OP"].set(self._control(tags["SP"].value - tags["PV"].value), time)
        if settings.heartbeat:
            tags["Scans"].set(scans, time)
        inner = self._programs[settings.inner].tags if settings.inner else None
        if inner:
            inner.get("OwnSP", inner["SP"]).set(tags["OP"].value, time)
        self._outputs.append((inner["PV"] if inner else tags["OP"]).value)
        self.history.append((tags["SP"].value, tags["OP"].value, tags["PV"].value))
        self.due += settings.sample_time

    def _take_staged_gains(self, time):
        tags = self.tags
        if tags["Commit"].value and not self._commit_was_high:
            for name in ("Kp", "Ti", "Td"):
                tags[name].set(tags[f"Staged{name}"].value, time)
            if self.settings.lowers_commit:
                tags["Commit"].set(False, time)
        self._commit_was_high = tags["Commit"].value

    def _add_bias(self, time):
        tags, limit = self.tags, self.settings.max_bias
        if tags["Beat"].value != self._beat[0]:
            self._beat = tags["Beat"].value, time
        if time - self._beat[1] >= 5:
            tags["Bias"].set(0.0, time)
        tags["SP"].set(tags["OwnSP"].value + min(max(tags["Bias"].value, -limit), limit), time)

    def _measure(self):
        own = self.settings
        delayed = self._outputs[max(len(self._outputs) - 1 - round(own.dead_time / own.sample_time), 0)]
        self._level += (own.gain * (delayed + self._load()) - self._level) * -math.expm1(-own.sample_time / own.lag)
        return self._level + self._noise.gauss(0.0, own.noise)

    def _load(self):
        if not self.settings.load_from:
            return self.settings.load
        name, factor = self.settings.load_from
        source = self._programs[name]
        last = source.history[len(self.history) - 1][2] if self.history else source.settings.setpoints[0]
        return self.settings.load + factor * (last - source.settings.setpoints[0])

    def _control(self, error):
        """The standard form with a derivative filter of td/10, in velocity form."""
        tick, (low, high) = self.settings.sample_time, self.settings.output_limits
        kp, ti, td, output, auto = (self.tags[name].value for name in ("Kp", "Ti", "Td", "OP", "Auto"))
        derivative = (td / 10 * self._derivative + td * (error - self._error)) / (td / 10 + tick)
        integral = tick / ti * error if ti > 0 else 0.0
        move = kp * (error - self._error + integral + derivative - self._derivative)
        self._error, self._derivative = error, derivative
        if self.settings.raw_integral:
            self._integral = self._integral + tick * error if auto else ti * (output / kp - error)
            move = kp * (error + self._integral / ti + derivative) - output
        return min(max(output + move, low), high) if auto else output
