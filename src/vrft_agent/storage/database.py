"""Opens the database, and hands out transactions."""

import sqlite3
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path

from sqlalchemy import Connection, QueuePool, create_engine, event
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from vrft_agent.errors import InputError, VrftError
from vrft_agent.storage.files import beside, create_private
from vrft_agent.storage.models import Base

# The newest migration. It is named here so that opening a current database need not import Alembic.
FORMAT_VERSION = "0006"
# "VRFT", in the header field that SQLite keeps for telling whose file it is.
APPLICATION_ID = 0x56524654
# Seconds to wait for another writer. The agent's own transactions take milliseconds.
BUSY_TIMEOUT = 5.0
# A long reader makes the write-ahead log grow. It is cut back to this many bytes afterwards.
WAL_SIZE_LIMIT = 32 * 2**20
# Each thread's connection has a page cache of this many KiB. The operating system caches the file anyway.
PAGE_CACHE = 512

_CALL_IT_A_BACKUP = "INSERT OR REPLACE INTO origin (id, backup) VALUES (1, 1)"

_REMEDIES = {
    sqlite3.SQLITE_BUSY: "Another program holds it; close that program's transaction and try again.",
    sqlite3.SQLITE_FULL: "Free some disk space, or lower storage.retention_days.",
    sqlite3.SQLITE_IOERR: "Check that the disk has room and is healthy.",
    sqlite3.SQLITE_CORRUPT: "Stop the daemon and put a backup in its place.",
}
_ACCESS_REMEDY = "Check that this account may read and write the file and its folder."


class StorageError(VrftError):
    """The database is locked, full or out of reach. The transaction changed nothing."""


class Database:
    """One SQLite file, or with no `path` an empty stand-in. Any thread may use it."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._engine = create_engine("sqlite://", creator=self._connect, poolclass=QueuePool, max_overflow=-1)
        self._writer = self._engine.execution_options(begin="BEGIN IMMEDIATE")
        event.listen(self._engine, "begin", _begin)

    def reading(self) -> AbstractContextManager[Session]:
        """A consistent view that blocks no writer."""
        return self._transaction(Session(self._engine, expire_on_commit=False))

    def writing(self) -> AbstractContextManager[Session]:
        """A transaction that holds the write lock from its start, so what it reads stays true until it commits."""
        return self._transaction(Session(self._writer, expire_on_commit=False))

    def size(self) -> int:
        """Bytes on disk, with the write-ahead log."""
        total = 0
        for suffix in ("", "-wal"):
            with suppress(OSError):
                total += Path(f"{self.path}{suffix}").stat().st_size
        return total

    def back_up(self, target: Path) -> None:
        """Write a consistent copy while others go on writing. `target` appears only once it is complete."""
        if target.exists():
            raise InputError(f"{target} exists already; name a new file.")
        partial = target.with_name(f"{target.name}.partial")
        try:
            partial.unlink(missing_ok=True)
            create_private(partial)
            with closing(self._connect()) as source, closing(sqlite3.connect(partial)) as copy:
                source.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
                with copy:
                    copy.execute(_CALL_IT_A_BACKUP)
            partial.replace(target)
        except (OSError, sqlite3.Error) as error:
            with suppress(OSError):
                partial.unlink()
            raise StorageError(f"Cannot write {target}: {error}. Check its folder and the free space.") from error

    def close(self) -> None:
        self._engine.dispose()

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self.path or ":memory:", timeout=BUSY_TIMEOUT, isolation_level=None, check_same_thread=False
        )
        # FULL, because the intent to write to a PLC must outlast a power cut.
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute(f"PRAGMA journal_size_limit = {WAL_SIZE_LIMIT}")
        connection.execute(f"PRAGMA cache_size = -{PAGE_CACHE}")
        return connection

    @contextmanager
    def _transaction(self, session: Session) -> Iterator[Session]:
        with self._explained(), session, session.begin():
            yield session

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, sqlite3.Error) as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            code = getattr(cause, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_NOTADB:
                raise self._foreign() from error
            raise StorageError(f"Cannot use {self.path}: {cause}. {_REMEDIES.get(code, _ACCESS_REMEDY)}") from error

    def _foreign(self) -> InputError:
        return InputError(f"{self.path} is not a vrft-agent database; point storage.url at another file.")

    def _format_version(self) -> str | None:
        """The file's format, or None while it is still empty."""
        with self.reading() as session:
            ask = session.connection().exec_driver_sql
            if not ask("SELECT count(*) FROM sqlite_master").scalar():
                return None
            if ask("PRAGMA application_id").scalar() != APPLICATION_ID:
                raise self._foreign()
            version = str(ask("SELECT version_num FROM alembic_version").scalar())
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, from a newer vrft-agent, and this one reads up to "
                f"{FORMAT_VERSION}. Upgrade vrft-agent, or go back to a backup."
            )
        return version

    def _migrate(self, *, new: bool) -> None:
        from vrft_agent.storage.migrations import upgrade

        with self._explained(), self._writer.connect() as connection:
            driver = connection.connection.cursor()
            # A file in use is always in WAL mode, and that is all that tells it from a backup of format 0001.
            backup = not new and driver.execute("PRAGMA journal_mode").fetchall() != [("wal",)]
            # Rebuilding a table with foreign keys on would take its children's rows with it.
            driver.execute("PRAGMA foreign_keys = OFF")
            try:
                with connection.begin():
                    upgrade(connection)
                    if backup:
                        connection.exec_driver_sql(_CALL_IT_A_BACKUP)
                driver.execute("PRAGMA journal_mode = WAL")
            finally:
                connection.invalidate()


@contextmanager
def open_database(path: Path, *, create: bool = False) -> Iterator[Database]:
    """Open the file, and bring an older format up to date.

    Only the daemon passes `create`, so that the file is its own. To others, a file not yet made reads as empty.
    """
    try:
        if create:
            create_private(path)
        exists = path.exists()
    except OSError as error:
        raise StorageError(f"Cannot use {path}: {error.strerror}. {_ACCESS_REMEDY}") from error
    with closing(Database(path)) as database:
        version = database._format_version() if exists else None
        if version or create:
            if version != FORMAT_VERSION:
                database._migrate(new=version is None)
            if version is None:
                with suppress(OSError):
                    beside(path, "mark").unlink()  # it speaks of a database that is gone
            if create:
                _prepare_for_daemon(database, path)
            yield database
            return
    with closing(Database(None)) as empty:
        Base.metadata.create_all(empty._engine)
        yield empty


def _prepare_for_daemon(database: Database, path: Path) -> None:
    """A backup put back by hand may be world-readable, and is not in WAL mode."""
    for suffix in ("", "-wal", "-shm"):
        with suppress(OSError):
            file = Path(f"{path}{suffix}")
            file.chmod(file.stat().st_mode & ~stat.S_IRWXO)
    with database._explained(), closing(database._connect()) as connection:
        connection.execute("PRAGMA journal_mode = WAL")


def _begin(connection: Connection) -> None:
    connection.exec_driver_sql(connection.get_execution_options().get("begin", "BEGIN"))
