"""Runs commands beside a Soft-RoCE device, in QEMU guests that see this machine's files."""


class LabError(Exception):
    """The lab could not do what was asked; the message names the cause."""
