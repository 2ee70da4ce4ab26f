"""One job at a time in a folder.

The lock is the operating system's, so it ends with the process that holds it, however that ends. A forked worker
would share it, but filelock closes the worker's copy.
"""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sealpop.errors import InputError

LOCK_FILE = ".sealpop.lock"
# What a file system without locks answers. Some of those that clusters share have none.
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuses a folder that another process or thread has locked. The thread that holds it may lock it again."""
    from filelock import FileLock, Timeout

    path = folder.resolve() / LOCK_FILE
    # The fallback is a marker file, which a killed job would leave behind.
    lock = FileLock(path, is_singleton=True, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another job is using {folder}. Wait for it to end, or choose another --out.") from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        warnings.warn(f"{folder} is on a file system without locks. Run only one job in it at a time.", stacklevel=1)
    try:
        yield
    finally:
        if lock.lock_counter <= 1:
            # Removed while it is held, so that nobody locks it in between. On Windows, releasing it removes it.
            with suppress(OSError):
                path.unlink()
        lock.release()
