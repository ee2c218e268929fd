"""Two mends to pyshark's file capture. Importing this module needs pyshark."""

import asyncio
import re
from pathlib import Path

from pyshark import FileCapture
from pyshark.tshark.output_parser.tshark_xml import TsharkXmlParser


class PatientCapture(FileCapture):  # type: ignore[misc]
    """Keeps tshark's exit `status` and its `complaint`, where pyshark would kill it before it is heard."""

    status = 0
    complaint = ""

    async def _handle_process_stderr_forever(self, stderr: asyncio.StreamReader) -> None:
        self.complaint = (await stderr.read()).decode(errors="replace")

    async def _cleanup_subprocess(self, process: asyncio.subprocess.Process) -> None:
        if self._eof_reached:
            self.status = await process.wait()
        else:
            await super()._cleanup_subprocess(process)


class _Numbers(TsharkXmlParser):  # type: ignore[misc]
    def _parse_single_packet(self, packet: bytes) -> int:
        return int(re.findall(rb"<section>(\d+)<", packet)[0])


class NumbersCapture(PatientCapture):
    """Yields packet numbers. pyshark's own summaries lose packets, and whole trees are slow."""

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

    def _setup_tshark_output_parser(self) -> _Numbers:
        return _Numbers()
