"""Certificates, from openssl."""

import ssl

from .product import run


def certificate(folder, name, *options):
    files = folder / f"{name}.crt", folder / f"{name}.key"
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        f"/CN={name}",
        "-out",
        files[0],
        "-keyout",
        files[1],
        *options,
    )
    return files


def private_authority(folder):
    """Its own certificate's file, and the context of a server on loopback that it has signed."""
    authority = certificate(folder, "authority")
    signed = ["-CA", authority[0], "-CAkey", authority[1], "-addext", "basicConstraints=CA:FALSE"]
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate(folder, "server", *signed, "-addext", "subjectAltName=IP:127.0.0.1"))
    return authority[0], context
