"""``canproof bit-timing``."""

import json
import sys
from typing import Annotated

import typer

from analyzer.errors import InputError


def bit_timing(
    bitrate: Annotated[str, typer.Argument(help="In bit/s, or as 500k or 2M.")],
    device: Annotated[str, typer.Option(help="can316, can315 or usbcan.")] = "can316",
    data: Annotated[bool, typer.Option("--data", help="The data phase of CAN FD.")] = False,
    tolerance: Annotated[float, typer.Option(min=0, max=10, help="Allowed error, per cent.")] = 0.05,
    sample_point: Annotated[
        float | None, typer.Option(min=0, max=100, help="Per cent; lists the nearest choices first.")
    ] = None,
    sjw: Annotated[int | None, typer.Option(help="Only choices that allow this jump width.")] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Sample points outside 75 to 87.5 % too.")
    ] = False,
    limit: Annotated[int | None, typer.Option(min=1, help="At most this many rows.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List BRP, BS1, BS2 and SJW choices for a bit rate, with sample point and error."""
    from analyzer.devices.bit_timing import ADAPTER, ARBITRATION, DATA_PHASE, USUAL_SAMPLE_POINTS
    from analyzer.devices.catalog import device_named
    from analyzer.devices.values import integer

    adapter = device_named(device).has("commands")
    if not device_named(device).manual:
        raise InputError(f"we have no manual of the {device}, so its controller's clock is not known")
    if adapter and data:
        raise InputError("the adapter has no CAN FD, and so no data phase")
    try:
        wanted = integer(bitrate)
    except ValueError:
        wanted = 0
    if not isinstance(wanted, int) or wanted <= 0:
        raise InputError(f"{bitrate!r} is not a bit rate such as 250000, 500k or 2M")
    controller = ADAPTER if adapter else DATA_PHASE if data else ARBITRATION
    rows = [t for t in controller.choices(wanted, tolerance) if sjw is None or sjw in t.sjw]
    if not rows:
        hint = (
            f"; did you mean {wanted}k?"
            if wanted <= 5000
            else "; try a larger --tolerance" + " or another --sjw" * bool(sjw)
        )
        raise InputError(f"no timing gives {wanted} bit/s within {tolerance:g} %{hint}")
    if sample_point is not None:
        sample_point *= 100 if sample_point <= 1 else 1  # as `ip link` takes it
        rows.sort(key=lambda t: (round(abs(t.sample_point - sample_point), 6), t.error, t.brp))
    elif not everything:
        rows = [t for t in rows if USUAL_SAMPLE_POINTS[0] <= t.sample_point <= USUAL_SAMPLE_POINTS[1]] or rows
    rows = rows[:limit]
    if as_json:
        choices = [vars(t) | {"sjw": list(t.sjw)} for t in rows]
        print(json.dumps({"format": 1, "clock": controller.clock, "choices": choices}, indent=1))
        return
    formula = "((1 + BS1 + BS2) x BRP)" if adapter else "((BS1 + BS2 + 3) x (BRP + 1))"
    print(f"bit rate = {controller.clock // 10**6} MHz / {formula}", file=sys.stderr)
    print(f"{'BRP':>4} {'BS1':>4} {'BS2':>4} {'SJW':>5} {'sample point':>13} {'kbit/s':>10} {'error':>7}")
    for t in rows:
        jumps = f"{t.sjw[0]}-{t.sjw[-1]}" if len(t.sjw) > 1 else str(t.sjw[0])
        print(
            f"{t.brp:4} {t.bs1:4} {t.bs2:4} {jumps:>5} {t.sample_point:12.2f}% {t.bitrate / 1000:10.6g} {t.error:6.2f}%"
        )


def register(app: typer.Typer) -> None:
    app.command()(bit_timing)
