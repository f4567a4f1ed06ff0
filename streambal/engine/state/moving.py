"""Moving a service's state folder into PostgreSQL."""

from contextlib import closing
from pathlib import Path

from streambal.config.experiments import EXPERIMENTS_FOLDER, is_database
from streambal.engine.state.checkpoint import Checkpoint
from streambal.engine.state.postgres import PostgresStore
from streambal.engine.state.store import MOVED, FolderStore
from streambal.engine.state.tables import Unit
from streambal.errors import ConfigError, StateError

_ROWS = 10_000


def move_state(root: Path, url: str | None) -> dict[str, int]:
    """Returns the count of ids that each experiment had. Each moves whole or not at all."""
    if not url or not is_database(url):
        raise ConfigError("state: name the database, as --state postgresql://USER@HOST/DATABASE")
    folders = [root, *sorted(root.glob(f"{EXPERIMENTS_FOLDER}/*"))]
    folders = [folder for folder in folders if FolderStore.exists(folder) and not (folder / MOVED).exists()]
    if not folders:
        raise StateError(f"{root} holds no state that is still to be moved")
    return {str(folder): _move(folder, url) for folder in folders}


def _move(folder: Path, url: str) -> int:
    with closing(FolderStore(folder)) as source:
        if (data := source.load()) is None:
            return 0
        checkpoint, count, last = Checkpoint.from_bytes(data), 0, ""
        if checkpoint.replay["input"] is not None:
            raise StateError(f"{folder} is the state of a run over a file, which stays in a folder")
        with closing(PostgresStore(url, checkpoint.first_design().name)) as target:
            existing = target.load()  # the same, if an earlier move ended just after its commit
            if existing and existing != data and Checkpoint.from_bytes(existing).records:
                raise StateError(f"the database already has an experiment of the same name as the one in {folder}")
            while rows := source.tables.units_after(last, _ROWS):
                for row in rows:
                    target.tables.put_one(Unit(*row))
                count, last = count + len(rows), rows[-1][0]
            for entry in () if existing == data else source.tables.journal():
                target.tables.note(entry)
            target.commit(data, None)
        (folder / MOVED).touch()
    return count
