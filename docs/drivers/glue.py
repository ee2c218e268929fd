import sys
import threading

from gateway import Gateway

unit = Gateway(sys.argv[1], int(sys.argv[2]))


def send_lines():
    for line in sys.stdin:
        name, body = line.strip().split("#")
        remote = body.startswith("R")
        data = b"" if remote else bytes.fromhex(body)
        unit.send(int(name, 16), len(name) == 8, remote, int(body[1:] or 0) if remote else len(data), data)


threading.Thread(target=send_lines, daemon=True).start()
for can_id, extended, remote, length, data in unit.frames():
    print(f"{can_id:0{8 if extended else 3}X}#" + (f"R{length}" if remote else data.hex()), flush=True)
