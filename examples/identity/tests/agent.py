"""A SPIFFE agent: the X.509 half of the Workload API, on a Unix socket.

The messages are encoded here from the field numbers in the specification, so that the server
shares no code with the client that it tests.
"""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from cryptography import x509
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)

from tests.support import peer_of


def field(number, content):
    """A length-delimited field of a protocol buffer."""
    length, size = bytearray(), len(content)
    while size > 0x7F:
        length.append(0x80 | size & 0x7F)
        size >>= 7
    return bytes([number << 3 | 2, *length, size]) + content


def der(pem):
    return b"".join(c.public_bytes(Encoding.DER) for c in x509.load_pem_x509_certificates(pem))


def x509_svid(credentials):
    key = load_pem_private_key(credentials.key, None)
    return (
        field(1, peer_of(credentials).id.encode())
        + field(2, der(credentials.chain))
        + field(3, key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()))
        + field(4, der(credentials.bundle))
    )


class Agent:
    def __init__(self, path):
        self.address = f"unix://{path}"
        self.streams = []
        self._response = None
        self._lock = threading.Lock()
        self._server = None

    def start(self):
        method = grpc.unary_stream_rpc_method_handler(self._fetch)
        service = grpc.method_handlers_generic_handler(
            "SpiffeWorkloadAPI", {"FetchX509SVID": method}
        )
        self._threads = ThreadPoolExecutor(8)
        self._server = grpc.server(self._threads, [service])
        self._server.add_insecure_port(self.address)
        self._server.start()

    def stop(self):
        if self._server is not None:
            self._server.stop(None).wait()
            self._threads.shutdown()
            self._server = None

    def offer(self, *svids, federated=None):
        """Each response holds the whole state, and goes to every open stream."""
        bundles = (federated or {}).items()
        with self._lock:
            self._response = b"".join(field(1, x509_svid(svid)) for svid in svids) + b"".join(
                field(3, field(1, domain.encode()) + field(2, der(pem))) for domain, pem in bundles
            )
            for stream in self.streams:
                stream.put(self._response)

    def end_streams(self, code):
        with self._lock:
            for stream in self.streams:
                stream.put(code)

    def _fetch(self, request, context):
        if ("workload.spiffe.io", "true") not in context.invocation_metadata():
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the security header is missing")
        stream = queue.SimpleQueue()
        with self._lock:
            if self._response is None:
                context.abort(grpc.StatusCode.PERMISSION_DENIED, "no identity issued")
            stream.put(self._response)
            self.streams.append(stream)
        try:
            if context.add_callback(lambda: stream.put(grpc.StatusCode.CANCELLED)):
                while isinstance(item := stream.get(), bytes):
                    yield item
                context.abort(item, "the stream has ended")
        finally:
            with self._lock:
                self.streams.remove(stream)
