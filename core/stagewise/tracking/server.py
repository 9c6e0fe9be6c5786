"""MLflow's UI, served from this process.

`mlflow server` would take further stores from the environment, and upgrade them. It would also
start a child that outlives a kill.
"""

import os
import socket
import warnings
from collections.abc import Callable
from typing import Any

from stagewise.tracking.tracker import Tracker

# MLflow has no setting for these. Its assistant opens by itself unless the browser remembers that
# it once did. A run's page has the menus for language models unless the browser remembers others.
# Older releases ignore a view's column widths, so a head gets two lines.
_ADDED = b"""<head>
<script>localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"'</script>
<style>.ag-header-cell [role=columnheader] span, .ag-header-cell-text
{ white-space: normal !important; word-break: break-all; font-size: 11px; line-height: 11px }
</style>
"""


def serve(tracker: Tracker, listener: socket.socket, ready: Callable[[], None]) -> None:
    """Until a signal ends it."""
    with warnings.catch_warnings(action="ignore"):  # of what MLflow's own code should change
        _serve(tracker, listener, ready)


def _serve(tracker: Tracker, listener: socket.socket, ready: Callable[[], None]) -> None:
    os.environ |= {
        "MLFLOW_TRACKING_URI": tracker.uri,
        "MLFLOW_REGISTRY_URI": tracker.uri,
        "_MLFLOW_SERVER_FILE_STORE": tracker.uri,
        "_MLFLOW_SERVER_ARTIFACT_ROOT": tracker.artifacts,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    import uvicorn
    from mlflow.server import app, fastapi_app, handlers

    app.after_request(_adjust)
    handlers.initialize_backend_stores(tracker.uri, tracker.uri, tracker.artifacts)
    # The lifespan tidies up after MLflow's assistant, in Docker too, which is not ours to do.
    # A request that fails shows in the browser, and the assistant's often do as the page loads.
    config = uvicorn.Config(
        fastapi_app.app, lifespan="off", log_level="critical", timeout_graceful_shutdown=2
    )
    ready()
    uvicorn.Server(config).run([listener])


def _adjust(response: Any) -> Any:
    from flask import request

    if request.path == "/" and response.status_code == 200:
        response.direct_passthrough = False
        response.set_data(response.get_data().replace(b"<head>", _ADDED, 1))
        for stale in ("ETag", "Last-Modified"):  # they describe the page without these lines
            response.headers.pop(stale, None)
    return response
