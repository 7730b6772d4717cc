"""The daemon: its tasks, ledger, events and health. The only asynchronous code."""
