"""Who may use `stream --serve`, and what slow and vanished clients get."""

import asyncio
import contextlib
import json
import socket
import struct
import subprocess
import sys
from collections import deque
from urllib.parse import urlsplit

import aiohttp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegdl import EegdlError, EegdlWarning
from eegdl.live.broadcast import Broadcaster, Step, make_room
from eegdl.live.origins import Origins
from tests.builders import ROOT, wait_for

RUNS = ROOT / "tests" / "fixtures" / "format-3" / "runs"
REPLAY = "stream", RUNS / "self-paced.onnx", "--replay", RUNS / "paced-test_raw.fif", "--publish", ""
MINE = "http://127.0.0.1:8000"
PADDING = " " * 4000  # so that a few steps fill the system's buffers


@pytest.fixture
def messages():
    return []


@pytest.fixture
def server(messages):
    with contextlib.closing(Broadcaster(0, Origins([MINE], messages.append))) as server:
        yield server


@contextlib.contextmanager
def called(server, **headers):
    """Ask for the WebSocket, and yield the socket, a file to read from it, and the status."""
    address = urlsplit(server.url)
    upgrade = {"Host": address.netloc, "Connection": "Upgrade", "Upgrade": "websocket"}
    upgrade |= {"Sec-WebSocket-Version": 13, "Sec-WebSocket-Key": "A" * 22 + "=="}
    lines = ["GET / HTTP/1.1", *(f"{name}: {value}" for name, value in (upgrade | headers).items()), "\r\n"]
    with socket.create_connection((address.hostname, address.port), 30) as client, client.makefile("rb") as file:
        client.sendall("\r\n".join(lines).encode())
        status = int(file.readline().split()[1])
        while file.readline().strip():
            pass
        yield client, file, status


def status_of(server, **headers):
    with called(server, **headers) as (_, _, status):
        return status


def next_number(file):
    """Read one padded step."""
    (length,) = struct.unpack("!xxH", file.read(4))
    return int(file.read(length))


@given(st.lists(st.booleans(), max_size=40), st.integers(1, 8))
def test_a_backlog_keeps_every_command_and_the_newest_other_steps(has_commands, longest):
    steps = [Step(f"{number:02}", has_command) for number, has_command in enumerate(has_commands)]
    backlog = deque()
    for count, step in enumerate(steps, 1):
        backlog.append(step)
        commands = [step for step in steps[:count] if step.has_command]
        assert make_room(backlog, longest) == (len(commands) <= longest)
        if len(commands) > longest:
            break
        newest_others = [step for step in reversed(steps[:count]) if not step.has_command]
        assert list(backlog) == sorted(commands + newest_others[: longest - len(commands)])


def test_a_slow_client_loses_old_steps_but_no_command_and_holds_up_no_other(server):
    with called(server) as (_, slow, _), called(server) as (_, quick, _):
        with called(server) as (vanishing, _, _):
            wait_for(lambda: len(server._clients) == 3, 30)
            vanishing.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        for number in range(1500):
            server.send(f"{number}{PADDING}", has_command=number % 100 == 0)
            assert next_number(quick) == number
        received = [next_number(slow)]
        while received[-1] != 1499:
            received.append(next_number(slow))
    assert received == sorted(received) and len(received) < 750 and set(range(0, 1500, 100)) <= set(received)
    wait_for(lambda: not server._clients, 30)


def test_a_client_that_would_lose_a_command_is_cut_off(server):
    with called(server):
        wait_for(lambda: server._clients, 30)
        for _ in range(1500):
            server.send(PADDING, has_command=True)
        wait_for(lambda: not server._clients, 30)
    assert status_of(server) == 101


def test_closing_sends_what_is_left_and_does_not_wait_for_a_client_that_never_reads(server, caplog):
    with called(server), called(server) as (_, reader, _):
        wait_for(lambda: len(server._clients) == 2, 30)
        for number in range(200):
            server.send(f"{number}{PADDING}", has_command=False)
            assert next_number(reader) == number
        server.send(f"200{PADDING}", has_command=True)
        server.close()
        assert next_number(reader) == 200 and reader.read() == struct.pack("!BBH", 0x88, 2, 1001)
    assert not caplog.records


def test_only_local_programs_and_named_origins_are_let_in(server, messages, caplog):
    port = urlsplit(server.url).port
    assert server._server.listener.getsockname() == ("127.0.0.1", port)
    assert status_of(server) == status_of(server, Origin=MINE) == status_of(server, Host=f"localhost:{port}") == 101
    assert status_of(server, Host=f"other.example:{port}", Origin=MINE) == 403
    others = ["http://other.example", "null", f"{MINE}0", "https://127.0.0.1:8000", "http://a;b\u202e", ""]
    assert {status_of(server, Origin=origin) for origin in 2 * others} == {403}
    assert len(messages) == len(others) and all(line.isascii() and line.isprintable() for line in messages)
    assert "--origin http://other.example" in messages[0] and "--origin null" not in messages[1]
    assert status_of(server, **{"Not a header": 1}) == 400 and not caplog.records


def test_made_up_origins_do_not_flood_the_terminal(messages):
    origins = Origins([], messages.append)
    assert not any(origins.allows(f"http://{number}.example") for number in range(100)) and len(messages) == 21


def test_an_origin_is_taken_as_a_browser_sends_it():
    origins = Origins(["HTTP://Localhost:80/", "https://app.example:443", "tauri://localhost"], pytest.fail)
    assert all(map(origins.allows, ["http://localhost", "https://app.example", "tauri://localhost"]))
    with pytest.warns(EegdlWarning, match="any web site"):
        assert Origins(["null"], pytest.fail).allows("null")


@pytest.mark.parametrize("origin", ["*", "", "localhost:8000", f"{MINE}/steer.html", "http://*.a", "http://a:99999"])
def test_what_is_no_origin_is_refused(origin):
    with pytest.raises(EegdlError, match="scheme, host and port"):
        Origins([origin], pytest.fail)


def test_a_port_in_use_is_named_and_an_origin_needs_serve(cli, server):
    port = urlsplit(server.url).port
    assert f"Port {port} is in use" in cli(*REPLAY, "--serve", port, code=2).err
    err = cli(*REPLAY, "--duration", 0, "--origin", MINE, "--origin", "http://localhost:8000").err
    assert "--origin has no effect" in err and "takes one value" not in err


def test_the_websocket_gets_the_lines_that_json_prints():
    async def first_messages(url):
        async with aiohttp.ClientSession() as client, client.ws_connect(url, origin=MINE) as talk:
            await talk.send_str("this is ignored")
            return [await talk.receive_str(timeout=60) for _ in range(3)]

    command = sys.executable, "-m", "eegdl", *REPLAY, "--json", "--serve", "0", "--origin", MINE
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        received = asyncio.run(first_messages(process.stderr.readline().split()[-1]))
        printed = []
        while received[-1] not in printed:
            printed.append(process.stdout.readline().strip())
            assert json.loads(printed[-1])
        process.stdout.close()
        assert printed[-3:] == received and process.stderr.read() == "" and process.wait() == 0
