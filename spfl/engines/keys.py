"""The certificate and the node keys of a federation on loopback, made anew for each run."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from flwr.supercore.primitives.asymmetric import public_key_to_bytes


def write_certificate(certificate: Path, key_file: Path, host: str) -> None:
    """Write a self-signed TLS certificate for the IP address `host`, and its key."""
    key, now = _write_key(key_file, PrivateFormat.PKCS8), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=spfl")
    signed = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=3650))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address(host))]), False)
        .sign(key, SHA256())
    )
    certificate.write_bytes(signed.public_bytes(Encoding.PEM))


def write_node_key(path: Path) -> bytes:
    """Write a node's private key, and return the public one as Flower registers it."""
    return public_key_to_bytes(_write_key(path, PrivateFormat.OpenSSH).public_key())


def new_key() -> ec.EllipticCurvePrivateKey:
    """A private key, on a curve whose signatures are quicker and shorter than those of Flower's."""
    return ec.generate_private_key(ec.SECP256R1())


def _write_key(path: Path, form: PrivateFormat) -> ec.EllipticCurvePrivateKey:
    key = new_key()
    path.write_bytes(key.private_bytes(Encoding.PEM, form, NoEncryption()))
    return key
