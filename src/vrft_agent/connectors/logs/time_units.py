"""The names of the units of time, in lower case."""

_TIME_UNITS = {
    1e-9: "ns",
    1e-6: "us μs",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds sek sekunden",
    60.0: "min mins minute minutes minuten",
    3600.0: "h hr hrs hour hours std stunden",
    86400.0: "d day days",
}
UNIT_SECONDS = {name: seconds for seconds, names in _TIME_UNITS.items() for name in names.split()}
