"""Throwaway certificates."""

import subprocess

from harness.ports import HOST


def make_certificates(folder):
    """NAME.crt and NAME.key: a CA, three certificates that it signed, and a stranger's.

    The twin is another CA of the same name, told from the first only by its signatures.
    """
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for name, extra in {
        "ca": [],
        "twin": ["-subj", "/CN=ca", "-addext", "subjectKeyIdentifier=none"],
        "stranger": [],
        "server": [*signed, "-addext", f"subjectAltName=DNS:redis.test,IP:{HOST}"],
        "named": [*signed, "-addext", "subjectAltName=DNS:localhost"],
        "client": signed,
    }.items():
        command = ["openssl", "req", "-x509", "-nodes", "-subj", f"/CN={name}", "-newkey", "ec"]
        command += ["-pkeyopt", "ec_paramgen_curve:P-256", "-keyout", f"{name}.key"]
        command += ["-out", f"{name}.crt", *extra]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder
