"""Streams from a pipe, and from servers that each test runs on loopback."""

import errno
import io
import os
import re
import socketserver
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from itertools import islice

import av
import numpy as np
import pytest
from PIL import Image

from tests.cli.test_matrix_commands import specrank
from tests.cli.test_video import assert_complete, lines_in
from tests.footage import SQUARE, clip, noise, write_video
from tests.io.test_video_files import read
from torch_specrank.io.errors import FileError
from torch_specrank.io.video import decoding, live
from torch_specrank.io.video.addresses import without_secrets

LOGIN = "admin:hunter2@"


@pytest.fixture(autouse=True)
def _direct_and_impatient(monkeypatch):
    monkeypatch.delenv("http_proxy", raising=False)
    monkeypatch.setattr(live, "_PAUSES", (0.05, 0.05))
    monkeypatch.setattr(live, "_TIMEOUT", 2.0)


def encoded(frames, format, **options):
    return write_video(io.BytesIO(), frames, format=format, **options).getvalue()


@contextmanager
def server(*talks):
    """Each connection gets the next talk, or is closed. Yields the host, and the requests."""
    waiting, requests = list(talks), []

    class Handler(socketserver.StreamRequestHandler):
        def request_text(self):
            lines = []
            while (line := self.rfile.readline()).strip():
                lines.append(line.decode())
            requests.append("".join(lines))
            return requests[-1]

        def handle(self):
            with suppress(ConnectionError):
                waiting.pop(0)(self) if waiting else self.request_text()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as running:
        running.daemon_threads = True
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield f"127.0.0.1:{running.server_address[1]}", requests
        running.shutdown()


def http(*parts, head="200 OK", pause=0.0):
    def talk(peer):
        peer.request_text()
        peer.wfile.write(f"HTTP/1.0 {head}\r\n\r\n".encode())
        for part in parts:
            peer.wfile.write(part)
            time.sleep(pause)

    return talk


def rtsp(frames):
    """H.264 over the control connection, with one packet for each unit."""
    offer = "v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:track\r\n"
    coder = av.CodecContext.create("libx264", "w")
    coder.width, coder.height, coder.pix_fmt, coder.options = 64, 48, "yuv420p", {"bf": "0"}
    coder.framerate = 10
    packets = [p for f in frames for p in coder.encode(av.VideoFrame.from_ndarray(f))]

    def talk(peer):
        while request := peer.request_text():
            body = offer if request.startswith("DESCRIBE") else ""
            number = re.search(r"CSeq: (\d+)", request)[1]
            head = f"RTSP/1.0 200 OK\r\nCSeq: {number}\r\nSession: 1\r\n"
            head += "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
            peer.wfile.write(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
            if request.startswith("PLAY"):
                break
        units = [
            (index, unit.rstrip(b"\0"))
            for index, packet in enumerate([*packets, *coder.encode()])
            for unit in bytes(packet).split(b"\0\0\1")[1:]
        ]
        for count, (index, unit) in enumerate(units):
            rtp = struct.pack(">BBHII", 128, 96, count, 9000 * index, 1) + unit
            peer.wfile.write(struct.pack(">cBH", b"$", 0, len(rtp)) + rtp)

    return talk


def scan(address, out, capsys):
    status = specrank("video", address, "--out", out, "--write", "boxes")
    printed = "".join(capsys.readouterr())
    assert "hunter2" not in printed
    return status, printed


def test_http_reconnects_a_few_times_and_time_goes_on(tmp_path, capsys):
    stream = encoded(clip(), "mpegts")
    with server(http(stream), http(head="503 Busy"), http(stream)) as (host, requests):
        status, printed = scan(f"http://{LOGIN}{host}/live?pwd=hunter2", tmp_path, capsys)
    assert status == 1 and f"http://{host}: the stream was lost" in printed and len(requests) == 3
    times = [line["time"] for line in lines_in(tmp_path)]
    assert len(times) == 60 and min(np.diff(times)) > 0.039 and times[30] - times[29] > 0.09


@pytest.mark.parametrize("format", ["matroska", "mpegts"])
def test_a_file_on_a_server_is_read_once_even_across_a_drop(tmp_path, capsys, format):
    file = encoded(noise(60), format)
    head = f"200 OK\r\nContent-Length: {len(file)}"
    with server(http(file[: len(file) // 2], head=head), http(file, head=head)) as (host, _):
        assert scan(f"http://{host}/a", tmp_path, capsys)[0] == 0
    times = [line["time"] for line in lines_in(tmp_path)]
    assert len(times) >= 57 and min(np.diff(times)) > 0 and times[-1] == pytest.approx(59 / 25)


def test_rtsp(tmp_path, capsys):
    with server(rtsp(clip(40)), rtsp(clip(40))) as (host, _):
        status, printed = scan(f"rtsp://{LOGIN}{host}/stream1", tmp_path, capsys)
    lines = lines_in(tmp_path)
    assert status == 1 and "reconnecting (2 of 2)" in printed and len(lines) >= 76
    assert lines[21]["time"] - lines[20]["time"] == pytest.approx(0.1, abs=1e-4)
    np.testing.assert_allclose(lines[20]["boxes"], [SQUARE], atol=2)


def test_motion_jpeg_is_timed_by_its_arrival(tmp_path, capsys):
    Image.fromarray(clip()[0]).resize((640, 480)).save(picture := io.BytesIO(), "jpeg")
    size = len(picture.getvalue())
    part = f"--x\r\nContent-Type: image/jpeg\r\nContent-Length: {size}\r\n\r\n".encode()
    head = "200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=x"
    with server(http(*[part + picture.getvalue() + b"\r\n"] * 12, head=head, pause=0.15)) as found:
        scan(f"http://{found[0]}/video.mjpg", tmp_path, capsys)
    lines = lines_in(tmp_path)
    assert len(lines) == 12 and lines[-1]["time"] > 1


def test_a_silent_server_is_a_drop(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(live, "_TIMEOUT", 0.5)
    with server(http(encoded(noise(200), "mpegts"), pause=30)) as (host, _):
        started = time.monotonic()
        status, printed = scan(f"http://{host}/", tmp_path, capsys)
    assert status == 1 and "reconnecting" in printed and time.monotonic() - started < 25


@pytest.mark.parametrize(
    ("format", "options"),
    [("mp4", {"movflags": f"frag_keyframe+skip_trailer{more}"}) for more in ("+empty_moov", "")],
)
def test_a_stream_in_fragments_is_no_file(format, options):
    stream = encoded(noise(50), format, **options)
    with server(http(stream), http(stream)) as (host, _):
        frames = list(islice(live.open_source(f"http://{host}/a.mp4", print).timed(), 80))
    assert len(frames) == 80 and min(np.diff([frame.time for frame in frames])) > 0


def segments(frames, count):
    """MPEG-TS in parts of ten frames that each start with a key frame, under one clock."""
    return [
        encoded(frames[10 * at :][:10], "mpegts", milliseconds=400 * (at + 1) + 40 * np.arange(10))
        for at in range(count)
    ]


def site(page):
    """A talk that answers with ``page(path)``, or with an error for ``None``."""

    def talk(peer):
        body = page(peer.request_text().split()[1])
        head = "503 Busy" if body is None else f"200 OK\r\nContent-Length: {len(body)}"
        peer.wfile.write(f"HTTP/1.0 {head}\r\nConnection: close\r\n\r\n".encode() + (body or b""))

    return [talk] * 100


def playlist(numbers, prefix="", end=""):
    listed = "".join(f"#EXTINF:0.4,\n{prefix}{number}.ts\n" for number in numbers)
    head = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:{numbers[0]}\n"
    return f"{head}{listed}{end}".encode()


@pytest.mark.parametrize("drops", [False, True])
def test_a_live_playlist_is_waited_for_and_no_frame_comes_twice(monkeypatch, drops):
    monkeypatch.setattr(live, "_TIMEOUT", 0.3)
    parts, reloads, notices = segments(noise(60), 6), [], []

    def page(path):
        if path.endswith(".ts"):
            return parts[int(path[1:-3])]
        reloads.append(path)
        if drops and len(reloads) == 2:
            return None
        return playlist(range(3) if len(reloads) < 3 else range(1, 4 + 2 * (len(reloads) > 3)))

    with server(*site(page)) as (host, _):
        frames = list(islice(live.open_source(f"http://{host}/a.m3u8", notices.append).timed(), 45))
    assert len({frame.pixels.tobytes() for frame in frames}) == 45 and len(notices) == drops


def test_a_playlist_that_gains_nothing_is_a_drop(monkeypatch):
    monkeypatch.setattr(live, "_STALE_RELOADS", 2)
    parts, notices = segments(noise(60), 6), []

    def page(path):
        is_part = path.endswith(".ts")
        return parts[int(path[1:-3])] if is_part else playlist(range(3, 6) if notices else range(3))

    with server(*site(page)) as (host, _):
        frames = list(islice(live.open_source(f"http://{host}/a.m3u8", notices.append).timed(), 45))
    assert len({frame.pixels.tobytes() for frame in frames}) == 45 and len(notices) == 1


@pytest.mark.skipif(not hasattr(av.stream, "Discard"), reason="this PyAV can't discard a stream")
def test_only_one_rendition_is_fetched():
    parts = segments(noise(200), 20)

    def page(path):
        if path == "/all.m3u8":
            listed = "".join(f"#EXT-X-STREAM-INF:BANDWIDTH={n}000\n{n}.m3u8\n" for n in (1, 2))
            return f"#EXTM3U\n{listed}".encode()
        is_part = path.endswith(".ts")
        return parts[int(path[2:-3])] if is_part else playlist(range(20), path[1], "#EXT-X-ENDLIST")

    with server(*site(page)) as (host, requests):
        assert len(list(live.open_source(f"http://{host}/all.m3u8", print).timed())) == 200
    assert not any("/219.ts" in request for request in requests)


def test_a_protocol_that_ffmpeg_lacks_is_named(monkeypatch):
    def lacking(*_, **__):
        raise av.error.ProtocolNotFoundError(0, "Protocol not found")

    monkeypatch.setattr(av, "open", lacking)
    with pytest.raises(FileError, match="built without srt; pipe in"):
        next(live.open_source("srt://127.0.0.1:9", print).timed())


@pytest.mark.parametrize("stalls", [False, True])
def test_a_mac_camera_gets_its_own_rate_and_time_for_each_frame(monkeypatch, stalls):
    content, real_open, notices = encoded(clip(), "mpegts"), av.open, []

    class Camera:
        """As AVFoundation, it says "try again" before each frame."""

        def __init__(self, *_, container_options, **__):
            if container_options.get("framerate") != "60":
                raise av.error.OSError(errno.EIO, "Input/output error")
            self.file, self.is_ready = real_open(io.BytesIO(content)), False
            self.packets = enumerate(self.file.demux())

        def __getattr__(self, name):
            return 0 if name in ("size", "duration") else getattr(self.file, name)

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.file.close()

        def demux(self):
            if self.is_ready:
                number, packet = next(self.packets)
                yield packet
                self.is_ready = not (stalls and number == 15)
            else:
                self.is_ready = not (stalls and hasattr(self, "began"))
                self.began = True
            raise av.error.BlockingIOError(errno.EAGAIN, "Resource temporarily unavailable")

    monkeypatch.setattr(av, "open", Camera)
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(decoding, "_PATIENCE", 0.2)
    assert len(list(islice(live.open_source("0", notices.append).timed(), 20))) == 20
    assert len(notices) == stalls


def test_no_error_shows_the_password(tmp_path, capsys):
    with server(*[http(head="401 Unauthorized")] * 4) as (host, requests):
        for start in ("http://", "rtps://", "rtsp:/", ""):
            assert scan(f"{start}{LOGIN}{host}/a", tmp_path / "out", capsys)[0] == 1
        assert len(requests) == 1 and not (tmp_path / "out").exists()
        with pytest.raises(SystemExit):
            specrank("video", "a.mp4", "--out", tmp_path, f"--from=rtsp://{LOGIN}{host}")
        assert specrank("video", "a.mp4", f"rtsp://{LOGIN}{host}", "--out", tmp_path) == 1
        assert "hunter2" not in "".join(capsys.readouterr())
        assert "hunter2" not in (tmp_path / "sources.csv").read_text()


@pytest.mark.parametrize(
    "rest",
    ["u:se@cret@camera/a", "u:se/cret@camera", "camera/user=u&password=secret", "camera?p=se@cret"],
)
def test_passwords_of_any_form_and_place(rest):
    assert without_secrets(f"rtsp://{rest}") in ("rtsp://camera", "rtsp://...")


def test_playlists_stay_on_their_own_side(tmp_path, capsys):
    def listing(entry):
        return f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{entry}\n#EXT-X-ENDLIST\n"

    with server(http(encoded(clip(), "mpegts"))) as (host, requests):
        (tmp_path / "a.m3u8").write_text(listing(f"http://{host}/a.ts"))
        assert scan(tmp_path / "a.m3u8", tmp_path / "out", capsys)[0] == 1 and not requests
    local = listing(write_video(tmp_path / "a.ts", clip()).as_uri()).encode()
    with server(http(local)) as (host, requests):
        assert scan(f"http://{host}/a.m3u8", tmp_path / "out", capsys)[0] == 1 and requests
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_named_pipe_is_read_to_its_end(tmp_path, capsys):
    os.mkfifo(pipe := tmp_path / "pipe")
    content = encoded(clip(), "matroska", live="1")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert scan(pipe, tmp_path, capsys)[0] == 0 and len(lines_in(tmp_path)) == 30


@pytest.mark.skipif(sys.platform != "linux", reason="a Video4Linux name")
def test_a_missing_camera_is_named(tmp_path, capsys):
    status, printed = scan("987", tmp_path, capsys)
    assert status == 1 and "camera /dev/video987" in printed


@pytest.mark.skipif(sys.platform == "win32", reason="no SIGTERM")
@pytest.mark.parametrize("end", ["terminate", "kill"])
def test_a_pipe_gives_results_as_it_goes_and_stops_cleanly_while_silent(tmp_path, end):
    program = "import sys; from torch_specrank.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "video", "-", "--out", tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(encoded(noise(45), "matroska", live="1"))
        process.stdin.flush()
        boxes, deadline = tmp_path / "boxes.jsonl", time.monotonic() + 60
        while not (boxes.exists() and boxes.read_text().count("\n") >= 30):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        getattr(process, end)()
        status, printed = process.wait(60), process.stderr.read()  # that waits for the writer too
    if end == "kill":
        assert len(read(tmp_path / "video.mp4")[0]) == len(lines_in(tmp_path)) and not printed
    else:
        assert status == 130
        assert_complete(tmp_path, int(re.search(rb"after frame (\d+)", printed)[1]))
