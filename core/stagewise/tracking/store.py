"""Keep MLflow from changing the schema of a database, as it would on connecting to an older one."""

from stagewise.model.errors import require

_SQL = ("sqlite", "postgresql", "mysql", "mssql")


def require_current(uri: str) -> None:
    """That the store is no database, an empty one, or one with this MLflow's schema."""
    if not uri.startswith(_SQL):
        return
    import mlflow
    from mlflow.store.db import utils

    utils._make_parent_dirs_if_sqlite(uri)
    engine = utils.create_sqlalchemy_engine(uri)
    try:
        require(
            utils._is_empty_database(engine)
            or (
                utils._all_tables_exist(engine)
                and utils._get_schema_version(engine) == utils._get_latest_schema_revision()
            ),
            f"the database is not MLflow {mlflow.__version__}'s, and is left as it is. Serve it "
            "with your own `mlflow server`, and set tracking.uri to that address; or track "
            "somewhere else; or back it up and run `mlflow db upgrade URI`",
        )
    finally:
        engine.dispose()
