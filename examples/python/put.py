"""Copies standard input to a file on a server, by the steps in docs/protocol.md.

Usage: put.py HOST:PORT TOKEN_FILE PATH
"""

import itertools
import secrets
import sys
import threading
import time
from pathlib import Path
from typing import BinaryIO

import grpc
from spritefs.v1 import files_pb2 as pb
from spritefs.v1.files_pb2_grpc import FilesStub

MOST_BYTES_IN_A_CALL = 1 << 20


class Session:
    """A client that caches nothing, and so can answer every callback at once."""

    def __init__(self, address: str, token: str) -> None:
        self.stub = FilesStub(grpc.insecure_channel(address))
        self.metadata = (("authorization", f"Bearer {token}"),)
        self.numbers = itertools.count(1)
        identity = pb.Identity(process=secrets.randbits(64) | 1)
        hello = pb.AttachRequest(protocol=1, name="put.py", identity=identity)
        self.callbacks = self.stub.Attach(hello, metadata=self.metadata)
        self.welcome = next(self.callbacks).welcome
        for work in (self.answer_callbacks, self.keep_lease):
            threading.Thread(target=work, daemon=True).start()

    def call(self, *, sync: bool = False) -> pb.Call:
        return pb.Call(session=self.welcome.session, sequence=next(self.numbers), sync=sync)

    def answer_callbacks(self) -> None:
        for callback in self.callbacks:
            self.stub.Answer(pb.AnswerRequest(call=self.call(), stamp=callback.stamp), metadata=self.metadata)

    def keep_lease(self) -> None:
        while True:
            time.sleep(self.welcome.lease_milliseconds / 4000)
            self.stub.Renew(pb.RenewRequest(call=self.call()), metadata=self.metadata)

    def put(self, path: str, source: BinaryIO) -> None:
        opening = pb.OpenRequest(
            call=self.call(),
            path=pb.Path(names=path.encode()),
            write=True,
            create=pb.Ownership(mode=0o644),
            writes_through=True,
        )
        file = self.stub.Open(opening, metadata=self.metadata).attributes.file
        size = 0
        while data := source.read(MOST_BYTES_IN_A_CALL):
            extents = [pb.Extent(offset=size, data=data)]
            write = pb.WriteRequest(call=self.call(), file=file, extents=extents, modified=time.time_ns())
            self.stub.Write(write, metadata=self.metadata)
            size += len(data)
        cut = pb.TruncateRequest(call=self.call(sync=True), file=file, size=size, modified=time.time_ns())
        self.stub.Truncate(cut, metadata=self.metadata)
        closing = pb.CloseRequest(call=self.call(), file=file, handle=opening.call.sequence)
        self.stub.Close(closing, metadata=self.metadata)

    def detach(self) -> None:
        self.stub.Detach(pb.DetachRequest(call=self.call()), metadata=self.metadata)


def main() -> None:
    try:
        _, address, token_file, path = sys.argv
        session = Session(address, Path(token_file).read_text().split()[0])
        try:
            session.put(path, sys.stdin.buffer)
        finally:
            session.detach()
    except ValueError:
        sys.exit(__doc__)
    except grpc.RpcError as error:
        sys.exit(f"put.py: {error.details()}")


if __name__ == "__main__":
    main()
