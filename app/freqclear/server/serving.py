"""uvicorn, on a socket that is bound before anything else starts."""

import os
import socket
import threading
import time
from types import FrameType

import uvicorn

from freqclear.logs import log
from freqclear.server.application import create_app
from freqclear.web.arrivals import HttpProtocol
from freqclear.web.service import Service

GRACE_S = 10
_CLEAN_UP_S = 3


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class Server(uvicorn.Server):
    def __init__(self, service: Service) -> None:
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,
            server_header=False,
            http=HttpProtocol,
            ws="none",
            timeout_graceful_shutdown=GRACE_S,
        )
        super().__init__(config)
        self._service = service

    def stop(self) -> None:
        """Finish the requests in hand, and put running clearings back in the queue."""
        self.should_exit = True
        self._service.stopping.set()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        deadline = time.monotonic() + GRACE_S
        await super().shutdown(sockets)
        if time.monotonic() > deadline:
            # Python waits for the thread of an abandoned request, which may be waiting for a lock.
            threading.Thread(target=_exit_soon, daemon=True).start()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # uvicorn's own handler raises the signal again, so a clean stop would read as a failure.
        self.stop()


def _exit_soon() -> None:
    time.sleep(_CLEAN_UP_S)
    log.warning("stopped with requests unfinished")  # The database rolls them back.
    os._exit(0)
