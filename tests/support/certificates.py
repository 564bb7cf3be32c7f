"""Certificates for tests, and a plant server that asks for them."""

from types import SimpleNamespace

from steadyhand.config.certificates import TrustStore, load_certificate, make_certificate

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
PASSWORD = "Grüne Wiese 7"


def pair(folder, name, **options):
    """A new certificate and key, as `.certificate` and `.key`."""
    made = SimpleNamespace(certificate=str(folder / f"{name}.der"), key=str(folder / f"{name}.key"))
    make_certificate(folder / f"{name}.der", folder / f"{name}.key", uri=f"urn:test:{name}", hosts=["::1"], **options)
    return made


def store(folder, *pairs):
    """A trust store that holds these."""
    folder.mkdir()
    for trusted in pairs:
        TrustStore(folder).add(load_certificate(trusted.certificate))
    return str(folder)
