"""A pyshark capture that yields only packet numbers. Importing this module needs pyshark."""

import asyncio
import re
from pathlib import Path

from pyshark import FileCapture
from pyshark.tshark.output_parser.tshark_xml import TsharkXmlParser


class _Numbers(TsharkXmlParser):  # type: ignore[misc]
    """pyshark's own reading of summaries loses packets, and whole trees take many times as long."""

    def _parse_single_packet(self, packet: bytes) -> int:
        return int(re.findall(rb"<section>(\d+)<", packet)[0])


class NumbersCapture(FileCapture):  # type: ignore[misc]
    """Keeps tshark's exit `status` and its `complaint`, where pyshark would kill it before it is heard."""

    def __init__(
        self, path: Path, expression: str, options: list[str], loop: asyncio.AbstractEventLoop
    ) -> None:
        super().__init__(
            path,
            keep_packets=False,
            display_filter=expression,
            only_summaries=True,
            custom_parameters=[*options, "-o", 'gui.column.format:"No.","%m"'],
            eventloop=loop,
        )
        self.status = 0
        self.complaint = ""

    def _setup_tshark_output_parser(self) -> _Numbers:
        return _Numbers()

    async def _handle_process_stderr_forever(self, stderr: asyncio.StreamReader) -> None:
        self.complaint = (await stderr.read()).decode(errors="replace")

    async def _cleanup_subprocess(self, process: asyncio.subprocess.Process) -> None:
        if self._eof_reached:
            self.status = await process.wait()
        else:
            await super()._cleanup_subprocess(process)
