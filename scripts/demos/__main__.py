import argparse
import os
import shlex
import signal
import sys
from pathlib import Path

from guest.machine import GuestError

from demos import client, server, tour
from demos.stage import DemoError

STATE_HOME = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
DEFAULT_DATA = (STATE_HOME / "lunmap-demo").resolve()


def port_number(text: str) -> int:
    if not text.isdigit() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text} is not a number from 0 to 65535")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="demo", usage="see demo --help", add_help=False)
    parser.add_argument("--port", type=port_number)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    modes = parser.add_mutually_exclusive_group()
    for flag in "--serve", "--shell", "--stop":
        modes.add_argument(flag, action="store_true")
    modes.add_argument("--run", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    if arguments.run == []:
        parser.error("--run needs a command")
    if arguments.port is not None and not arguments.serve:
        parser.error("--port goes with --serve")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    build, data = Path(os.environ["LUNMAP_BUILD"]), arguments.data.resolve()
    if arguments.run:
        return client.run(data, arguments.run)
    if arguments.shell:
        return client.shell(data)
    if arguments.stop:
        return client.stop(data)
    if arguments.serve:
        demo = "scripts/demo" + (
            "" if data == DEFAULT_DATA else f" --data {shlex.quote(str(data))}"
        )
        server.serve(build, data, arguments.port, demo)
    else:
        tour.tour(build)
    return 0


for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
    signal.signal(number, signal.default_int_handler)
try:
    sys.exit(main())
except KeyboardInterrupt:
    print("\ndemo: interrupted", file=sys.stderr)
    sys.exit(130)
except (DemoError, GuestError, OSError) as error:
    sys.exit(f"demo: {error}")
