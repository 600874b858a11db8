"""One writer at a time. The system holds the lock, so it ends even with a killed process."""

import contextlib
import errno
import os
import pathlib
import sys
import threading

# The system's lock belongs to a process, so that no fork inherits it. Threads are kept apart here.
_HELD: set[pathlib.Path] = set()
_CHANGING = threading.Lock()


def _try_lock(descriptor: int) -> bool:
    """False if another process has it. A file system that has no locks lets everyone in."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def acquire(path: pathlib.Path) -> int | None:
    """A descriptor that holds the lock on this file, or None if someone else has it."""
    with _CHANGING:
        while path not in _HELD:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            locked = _try_lock(descriptor)
            with contextlib.suppress(FileNotFoundError):  # its last holder has just removed it
                if locked and os.path.samestat(os.fstat(descriptor), path.stat()):
                    _HELD.add(path)
                    return descriptor
            os.close(descriptor)
            if not locked:
                break
    return None


def release(path: pathlib.Path, descriptor: int) -> None:
    with _CHANGING:
        with contextlib.suppress(OSError):  # Windows removes no open file
            path.unlink()
        os.close(descriptor)
        _HELD.discard(path)
