"""Prints docs/events.md from events.toml."""

from ingestd.service import EVENTS

HEAD = """\
# Events

<!-- Made by `make docs` from ingestd/service/state/events.toml. -->

ingestd logs one JSON object a line on standard error, or short lines on a terminal. Every event
has `timestamp`, `level` and `event`. Warnings and errors also have `reason` and `remedy`. `set` is
the path of a set's data file. A field that does not apply is null or absent. Control characters,
and bytes that are not UTF-8, appear as escapes such as `\\x0a`.

A standing condition is logged when it starts, again every `health.reminder_seconds` with
`"reminder": true`, and when it ends. [Monitoring](monitoring.md) has alert rules.

| event | level | fields | meaning | what to do |
| --- | --- | --- | --- | --- |"""

if __name__ == "__main__":
    print(HEAD)
    for name, event in EVENTS.items():
        fields = ", ".join(f"`{field}`" for field in event.fields)
        print(f"| `{name}` | {event.level} | {fields} | {event.meaning} | {event.action} |")
