"""`packtwin broker`."""

from pathlib import Path
from typing import Any

import click
import platformdirs

from packtwin.broker import mosquitto
from packtwin.broker.listener import LOOPBACK, Listener
from packtwin.broker.running import for_browsers
from packtwin.stopping import stop_on_signals
from packtwin.terminal import say

_FILE = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)


@click.command()
@click.option("--port", type=click.IntRange(1, 65535), help="The port to listen on.  [default: 1883, or 8883 with TLS]")
@click.option("--host", default=LOOPBACK, help="The address to listen on. Beyond loopback it needs authentication.")
@click.option("--embedded", is_flag=True, help="Use the embedded broker even if Mosquitto is installed.")
@click.option(
    "--data-dir",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    help="Where Mosquitto keeps checkpoints and queued messages over a restart.  [default: a folder for this port "
    "in the user's state folder]",
)
@click.option("--temporary", is_flag=True, help="Keep nothing over a restart.")
@click.option("--password-file", type=_FILE, help="Let in only these users. Make it with mosquitto_passwd.")
@click.option("--acl-file", type=_FILE, help="A Mosquitto ACL: who may read and write which topics.")
@click.option("--cert-file", type=_FILE, help="The broker's certificate, for TLS.")
@click.option("--key-file", type=_FILE, help="That certificate's key, if it is in a file of its own.")
@click.option("--ca-file", type=_FILE, help="Demand client certificates signed by this authority.")
@click.option("--websocket-port", type=click.IntRange(1, 65535), help="Also listen here, for browsers.  [default: off]")
@click.option(
    "--websocket-origin",
    "websocket_origins",
    multiple=True,
    metavar="URL",
    help="A site, such as https://example.org, whose pages may connect without a login. This machine's own always may.",
)
def command(port: int | None, embedded: bool, data_dir: Path | None, temporary: bool, **access: Any) -> None:
    """Run an MQTT broker: Mosquitto with packtwin's configuration if it is installed, else the embedded one."""
    listener = Listener(port or (8883 if access["cert_file"] else 1883), **access)
    program = None if embedded else mosquitto.find_mosquitto()
    if data_dir and (temporary or not program):
        raise click.UsageError("--data-dir needs Mosquitto, and cannot go with --embedded or --temporary.")
    listener.check_free()
    if not listener.on_loopback and not listener.cert_file:
        say("Without --cert-file, passwords cross the network as plain text.")
    stop = stop_on_signals()
    with for_browsers(listener, say):
        if program:
            if not temporary:
                data_dir = data_dir or platformdirs.user_state_path("packtwin") / f"broker-{listener.port}"
            greeting = f"Mosquitto is listening on {listener.url}" + (
                f", with its data in {data_dir}" if data_dir else ""
            )
            mosquitto.serve(program, listener, data_dir, stop, lambda: say(greeting), say)
        else:
            from packtwin.broker.embedded import serve  # amqtt is slow to import

            serve(listener, stop, lambda: say(f"The embedded broker is listening on {listener.url}"))
