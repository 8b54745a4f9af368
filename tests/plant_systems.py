"""What a plant already has, each on loopback: instruments, servers, brokers and receivers."""

import datetime
import email
import email.policy
import getpass
import ipaddress
import json
import shutil
import socket
import socketserver
import struct
import subprocess
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from linewalker.sources.modbus.frames import sealed
from peers import require
from stations import until


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads, block_on_close = True, False

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class FieldInstrument(_Server):
    """Modbus TCP, or RTU frames over TCP. `words` are its input registers; the rest are quirks."""

    def __init__(self, *, rtu=False, closes=False, only_own=False, needs_s=0.0, replies_as=None):
        self.rtu, self.closes, self.only_own = rtu, closes, only_own
        self.needs_s, self.replies_as = needs_s, replies_as
        self.words, self.own, self.refused = {}, set(), set()
        self.away, self.boot, self.ignored, self.replied_at = False, 0, 0, 0.0
        super().__init__(_ModbusHandler)

    def set(self, *floats):
        for i, value in enumerate(floats):
            self.words[2 * i], self.words[2 * i + 1] = struct.unpack(
                ">HH", struct.pack(">f", value)
            )
            self.own.add((4, 2 * i, 2))

    def answer(self, function, address, count):
        hasty = time.monotonic() < self.replied_at + self.needs_s
        if self.away or hasty or self.only_own and (function, address, count) not in self.own:
            self.ignored += 1
            return None
        words = [self.words.get(address + i) for i in range(count)]
        if function != 4 or None in words or address in self.refused:
            return bytes([function | 0x80, 2])
        return struct.pack(f">BB{count}H", function, 2 * count, *words)


class _ModbusHandler(socketserver.BaseRequestHandler):
    def handle(self):
        device, boot = self.server, self.server.boot
        with suppress(OSError):
            while frame := self.request.recv(8 if device.rtu else 12, socket.MSG_WAITALL):
                unit, *request = struct.unpack(">BBHH", frame[:6] if device.rtu else frame[6:])
                # After a power cut it knows nothing of the connections that it had.
                if boot != device.boot or not (pdu := device.answer(*request)):
                    continue
                body = bytes([unit if device.replies_as is None else device.replies_as]) + pdu
                tcp = frame[:4] + struct.pack(">H", len(body)) + body
                device.replied_at = time.monotonic()
                self.request.sendall(sealed(body) if device.rtu else tcp)
                if device.closes:
                    return


class WebhookReceiver(_Server):
    """`status(body)` is its answer; it keeps the bodies to which that was 200."""

    def __init__(self):
        self.bodies, self.requests, self.status = [], [], lambda body: 200
        super().__init__(_WebhookHandler)
        self.url = f"http://{self.address}"

    def heard(self, key):
        return [(b["action"], b["state"]) for b in self.bodies if b.get("key") == key]


class _WebhookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, dict(self.headers)))
        if (status := self.server.status(body)) == 200:
            self.server.bodies.append(body)
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

    def log_message(self, *_):
        pass


class MailServer(_Server):
    def __init__(self):
        self.mails = []
        super().__init__(_SmtpHandler)


class _SmtpHandler(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            if line.upper().startswith(b"RCPT TO:<LEFT@"):
                self.wfile.write(b"550 no such mailbox\r\n")
                continue
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                text = b"".join(iter(self.rfile.readline, b".\r\n"))
                self.server.mails.append(email.message_from_bytes(text, policy=email.policy.SMTP))
            self.wfile.write(b"221 bye\r\n" if line.upper().startswith(b"QUIT") else b"250 ok\r\n")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def certify(folder, name, password=None):
    """NAME.pem and NAME.key: a certificate for loopback that is its own authority."""
    key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = [
        x509.UniformResourceIdentifier(f"urn:test:{name}"),
        x509.IPAddress(ipaddress.ip_address("127.0.0.1")),
    ]
    day = datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem, locking = serialization.Encoding.PEM, serialization.NoEncryption()
    if password:
        locking = serialization.BestAvailableEncryption(password.encode())
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, locking)
    (folder / f"{name}.key").write_bytes(secret)


class Mosquitto:
    def __init__(self, folder, *lines):
        program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        self.port, settings = free_port(), folder / "mosquitto.conf"
        self._command = [require(program, "mosquitto"), "-c", settings]
        head = [f"user {getpass.getuser()}", f"listener {self.port} 127.0.0.1", "log_dest none"]
        settings.write_text("\n".join([*head, *(lines or ["allow_anonymous true"]), ""]))

    def __enter__(self):
        self._process = subprocess.Popen(self._command)
        until(self._listens)
        return self

    def _listens(self):
        assert self._process.poll() is None, "mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
