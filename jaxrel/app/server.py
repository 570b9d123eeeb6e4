"""Serves the page, on the loopback address only."""

import contextlib
import socket
import webbrowser

import uvicorn
from fastapi import FastAPI
from nicegui import ui

from jaxrel.app.guard import Guard
from jaxrel.app.page import Page
from jaxrel.app.workspace import Workspace
from jaxrel.core.errors import InputError
from jaxrel.files import Case


def serve(case: Case, port: int, *, seed: int, browser: bool) -> None:
    """Until Ctrl-C. Port 0 takes any free one."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port}: {error.strerror}; choose another with --port"
        ) from error
    port = listener.getsockname()[1]
    workspace = Workspace(case, seed)
    app = FastAPI(docs_url=None, redoc_url=None, openapi_url=None)
    ui.page("/", response_timeout=60)(lambda: Page(workspace).build())
    ui.run_with(app, title="jaxrel", show_welcome_message=False, reconnect_timeout=60)
    app.add_middleware(Guard)
    print(f"jaxrel is at http://127.0.0.1:{port}/ until Ctrl-C", flush=True)
    workspace.assess()
    if browser:
        webbrowser.open(f"http://127.0.0.1:{port}/")
    with contextlib.suppress(KeyboardInterrupt):
        uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=2)).run([listener])
    workspace.cancel()
    workspace.wait()
