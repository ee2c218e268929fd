"""Why a bench cannot run a scenario, in words that tell the user what would help."""

from analyzer.conformance.bench.configure import Fixed
from analyzer.conformance.bench.rig import Rig
from analyzer.conformance.language.scenario import Scenario, resets, waits
from analyzer.conformance.run.plan import PORT_KEYS
from analyzer.devices.settings import Settings, Use, keys_for, spell
from analyzer.devices.sockets import SocketSettings


def obstacle(rig: Rig, scenario: Scenario, settings: Settings, allow_stored: bool, allow_slow: bool) -> str:
    """Empty if the scenario can run under `settings`."""
    if scenario.device != rig.bench.device:
        return f"is for the {scenario.device}, and this bench has the {rig.bench.device}"
    if rig.bench.host_only and not scenario.in_loopback:
        return "needs a CAN interface on the adapter's bus; give --can"
    if isinstance(rig.configurator, Fixed) and (misfit := scenario.misfit(rig.declared)):
        return f"{misfit}, and the unit's settings are fixed"
    if isinstance(rig.configurator, Fixed) and (keys := scenario.needs.keys() & rig.bench.unknown):
        return f"needs {min(keys)}, which could not be measured; declare it with --set"
    if scenario.stored and not allow_stored:
        return "sends a command that the unit stores; give --allow-stored"
    if scenario.slow and not allow_slow:
        if not waits(scenario.steps(settings)[0]):
            return "takes long, even on the emulator; give --allow-slow"
        if not rig.bench.emulated:
            return "waits for the unit's own timers; give --allow-slow"
    if refusal := rig.fd_refusal(settings):
        return refusal
    if scenario.stored and resets(scenario.steps(settings)[0]) and not rig.configurator.complete:
        return "a factory reset can be undone only by a configure command"
    values, declared = settings.as_json(), rig.declared.as_json()
    if beyond := rig.configurator.beyond(
        key for key in values if values[key] != declared[key] and key not in keys_for(Use.LINE)
    ):
        return f"changes {', '.join(beyond)}; give --all-keys if the configure command knows every setting"
    moved = [spell(key, values[key]) for key in PORT_KEYS if values.get(key) != declared.get(key)]
    if moved and not rig.may_retune:
        return f"needs {', '.join(moved)}; say retune = true in the bench file if its ports can follow"
    for socket in SocketSettings.all_of(settings) if settings.has("network") else ():
        prefix = "b_" * (socket.name == "b")
        if socket.is_client and not socket.peer[1]:
            return f"needs the bench's address as the unit sees it: declare {prefix}peer_host and {prefix}peer_port"
        if not socket.is_client and not socket.local_port:
            return "needs the unit's address and local_port to be declared"
    return ""
