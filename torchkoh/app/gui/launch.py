"""Starting and ending the page's server."""

import os
import socket
import tempfile
import threading
import webbrowser
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from torchkoh.errors import InputError

_ADDRESS = "127.0.0.1"


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_ADDRESS, port))
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on port {port}: {error}. Choose another, or leave out --port.") from None


def serve(model: str | None, port: int, *, browser: bool) -> None:
    """Serve the page until Ctrl-C, and then delete its work files."""
    if not all(map(find_spec, ("nicegui", "tomli_w"))):
        raise InputError('The page needs the extra "gui". Install it with: pip install "torchkoh[gui]"')
    with _listen(port) as listener, tempfile.TemporaryDirectory(prefix="torchkoh-", ignore_cleanup_errors=True) as work:
        # These are read on import. They could otherwise send traces or state to a server that the environment names.
        os.environ.update(FASTAPI_OTEL_AUTO_CONFIGURE="false", OTEL_SDK_DISABLED="true", NICEGUI_STORAGE_PATH=work)
        os.environ.pop("NICEGUI_REDIS_URL", None)
        import uvicorn
        from fastapi import FastAPI
        from nicegui import ui

        from torchkoh.app.gui.form import Form
        from torchkoh.app.gui.guard import Guard
        from torchkoh.app.gui.model_file import ModelFile
        from torchkoh.app.gui.page import Page
        from torchkoh.app.gui.workspace import Workspace

        workspace = Workspace(Form(Path(work), None if model is None else ModelFile(model)))
        port = listener.getsockname()[1]

        def build_page() -> None:
            Page(workspace)

        application = FastAPI(openapi_url=None)
        ui.run_with(application, root=build_page, title="torchkoh", favicon="🎯", show_welcome_message=False)
        settings = uvicorn.Config(
            Guard(application, port), log_level="warning", proxy_headers=False, timeout_graceful_shutdown=2
        )
        address = f"http://{_ADDRESS}:{port}"
        print(
            f"The page is at {address}\nPress Ctrl-C to end it. What you have not downloaded is then deleted.",
            flush=True,
        )
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        try:
            with suppress(KeyboardInterrupt):
                uvicorn.Server(settings).run([listener])
        finally:
            workspace.close()
