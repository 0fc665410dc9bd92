"""Certificates and keys, made with GnuTLS's tools as an operator would make them."""

import shutil

from . import run

EXPIRED = 'activation_date = "2001-01-01 00:00:00"\nexpiration_date = "2002-01-01 00:00:00"'
# From well before now, since a guest's clock may lag.
CURRENT = 'activation_date = "2020-01-01 00:00:00"\nexpiration_date = "2099-01-01 00:00:00"'


def _certify(folder, stem, template, *how):
    folder.mkdir(exist_ok=True)
    key = folder / f"{stem}-key.pem"
    (folder / "template").write_text(template)
    run("certtool", "--generate-privkey", "--key-type=ecdsa", "--outfile", key)
    run("certtool", *how, "--load-privkey", key, "--template", folder / "template",
        "--outfile", folder / f"{stem}-cert.pem")


class Authority:
    def __init__(self, folder):
        self.folder, self.certificate = folder, folder / "ca-cert.pem"
        self.signing = ["--load-ca-certificate", self.certificate,
                        "--load-ca-privkey", folder / "ca-key.pem"]
        _certify(folder, "ca", f"cn = {folder.name}\nca\ncert_signing_key\ncrl_signing_key\n"
                 + CURRENT, "--generate-self-signed")

    def _issue(self, folder, stem, template):
        _certify(folder, stem, f"signing_key\n{template}", "--generate-certificate", *self.signing)
        return self.trust(folder)

    def trust(self, folder):
        folder.mkdir(exist_ok=True)
        shutil.copy(self.certificate, folder)
        return folder

    def server(self, folder, dates=CURRENT):
        return self._issue(folder, "server", "cn = localhost\ndns_name = localhost\n"
                           f"ip_address = 127.0.0.1\ntls_www_server\n{dates}")

    def client(self, name, dates=CURRENT, extra=""):
        template = f'cn = "{name}"\ntls_www_client\n{dates}\n{extra}'
        return self._issue(self.folder / name.replace(" ", "-"), "client", template)

    def revoke(self, client, server):
        (self.folder / "template").write_text("crl_next_update = 30\ncrl_number = 1")
        run("certtool", "--generate-crl", *self.signing, "--template", self.folder / "template",
            "--load-certificate", client / "client-cert.pem", "--outfile", server / "ca-crl.pem")


def add_keys(path, *identities):
    for identity in identities:
        run("psktool", "--username", identity, "--pskfile", path)
    return path
