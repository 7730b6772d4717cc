"""A dictionary of records that writes through to the ledger."""

from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from typing import Generic, TypeVar

from ingestd.model import from_json, to_json
from ingestd.service.state.ledger import Ledger

T = TypeVar("T")


class Notebook(MutableMapping[str, T], Generic[T]):
    def __init__(self, ledger: Ledger, topic: str, kind: type[T]) -> None:
        self._ledger, self._topic = ledger, topic
        self._records: dict[str, T] = {}
        for key, value in ledger.notes(topic).items():
            with suppress(ValueError, TypeError):
                self._records[key] = from_json(value, kind)

    def __getitem__(self, key: str) -> T:
        return self._records[key]

    def __setitem__(self, key: str, record: T) -> None:
        self.put(key, record, persist=True)

    def put(self, key: str, record: T, *, persist: bool) -> None:
        self._records[key] = record
        if persist:
            self._ledger.note(self._topic, key, to_json(record))

    def __delitem__(self, key: str) -> None:
        del self._records[key]
        self._ledger.note(self._topic, key, None)

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._records))

    def __len__(self) -> int:
        return len(self._records)
