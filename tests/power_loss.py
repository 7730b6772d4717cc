"""A model of some folders on a disk that loses, reorders and tears whatever was not yet fsynced."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest

_CALLS = ("open", "pwrite", "ftruncate", "truncate", "fsync", "fdatasync", "rename", "unlink")


class Disk:
    def __init__(self, folder, *below):
        """The files in `folder`, or in the folders of these names below it."""
        self._folder, self._folders = folder, [folder / name for name in below] or [folder]
        paths = (path for each in self._folders for path in each.glob("*"))
        self._names = {self._name(path): path.stat().st_ino for path in paths}
        self._contents = {
            inode: (folder / name).read_bytes() for name, inode in self._names.items()
        }
        self._alias = {inode: inode for inode in self._contents}
        self.steps = []

    def _name(self, path):
        return str(Path(path).relative_to(self._folder))

    @contextmanager
    def recording(self):
        with pytest.MonkeyPatch.context() as patch:
            for name in _CALLS:
                patch.setattr(os, name, self._recorder(name, getattr(os, name)))
            yield

    def _recorder(self, name, real):
        def call(target, *arguments, **options):
            path = Path(
                os.readlink(f"/proc/self/fd/{target}")
                if isinstance(target, int)
                else os.fsdecode(target)
            )
            existed = path.exists()
            result = real(target, *arguments, **options)
            if path in self._folders and name == "fsync":
                self.steps.append(("sync folder", path))
            elif path.parent in self._folders:
                self._note(name, target, path, arguments, existed)
            return result

        return call

    def _note(self, name, target, path, arguments, existed):
        if name == "rename":
            inode = self._alias[os.stat(arguments[0]).st_ino]
            self.steps.append(
                ("names", path.parent, {self._name(path): None, self._name(arguments[0]): inode})
            )
        elif name == "unlink":
            self.steps.append(("names", path.parent, {self._name(path): None}))
        elif name == "open" and not existed:
            self._alias[path.stat().st_ino] = inode = object()  # inode numbers are reused
            self.steps.append(("names", path.parent, {self._name(path): inode}))
        elif name != "open" and (inode := self._alias.get(os.stat(target).st_ino)):
            if name == "pwrite":
                self.steps.append(("write", inode, arguments[1], bytes(arguments[0])))
            else:
                self.steps.append(("resize", inode, *arguments) if arguments else ("sync", inode))

    def after_power_cut(self, steps, chance, survival):
        """The files, had the power failed after that many steps."""
        done = self.steps[:steps]
        names, contents = dict(self._names), {k: bytearray(v) for k, v in self._contents.items()}
        for number, (kind, *details) in enumerate(done):
            barrier = ("sync folder" if kind == "names" else "sync", details[0])
            is_durable = barrier in (step[:2] for step in done[number:] if "sync" in step[0])
            if "sync" in kind or not (is_durable or chance.random() < survival):
                continue
            if kind == "names":
                names.update(details[1])
                continue
            content = contents.setdefault(details[0], bytearray())
            if kind == "resize":
                content[:] = content[: details[1]].ljust(details[1], b"\0")
                continue
            offset, data = details[1:]
            if not is_durable and survival < 1 and chance.random() < 0.5:
                data = data[: chance.randrange(len(data))]
            content[:] = content.ljust(offset, b"\0")
            content[offset : offset + len(data)] = data
        return {name: bytes(contents.get(inode, b"")) for name, inode in names.items() if inode}

    def turning_points(self, every=5):
        """Every step, but of a long row of writes to one file only some."""
        return [
            count
            for count in range(len(self.steps) + 1)
            if count % every == 0
            or count >= len(self.steps) - 1
            or self.steps[count - 1][:2] != self.steps[count][:2]
        ]
