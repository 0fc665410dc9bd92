"""Network namespaces: a core with the servers, and hosts that each have a wire to it."""

import ctypes
import os
import secrets
import subprocess

from . import eventually, need, run

CORE = "198.51.100.1"  # It exists only inside these namespaces.
ETCD_PORTS = (2379, 2479, 2579)
CLONE_NEWNET = 0x40000000


def leave_the_real_network():
    """Gives this process a loopback of its own, so that no slip in a test reaches another host."""
    if os.geteuid() == 0 and ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0:
        run("ip", "link", "set", "lo", "up")


class Network:
    def __init__(self, cleanup, hosts="ab"):
        need(os.geteuid() == 0, "root, for network namespaces")
        self.prefix, self.addresses = f"viola-{secrets.token_hex(4)}", {}
        for name in ["core", *hosts]:
            run("ip", "netns", "add", f"{self.prefix}-{name}")
            cleanup.callback(run, "ip", "netns", "delete", f"{self.prefix}-{name}")
            self._ip(name, "link set lo up")
        self._ip("core", f"address add {CORE}/32 dev lo")
        for number, name in enumerate(hosts, 1):
            gateway, self.addresses[name] = (f"198.51.100.{4 * number + end}" for end in (1, 2))
            self._ip("core", f"link add to-{name} type veth peer wire netns {self.prefix}-{name}",
                     f"address add {gateway}/30 dev to-{name}", f"link set to-{name} up")
            self._ip(name, f"address add {self.addresses[name]}/30 dev wire", "link set wire up",
                     f"route add {CORE} via {gateway}")

    def _ip(self, name, *commands):
        run("ip", "-n", f"{self.prefix}-{name}", "-batch", "-", input="\n".join(commands))

    def inside(self, name):
        """What to put before a command."""
        return ["nsenter", f"--net=/run/netns/{self.prefix}-{name}"]

    def partition(self, host, ports=()):
        """Drops the host's packets in silence: all, or those to some ports of the core."""
        only = f"tcp dport {{ {', '.join(map(str, ports))} }}" if ports else ""
        run(*self.inside("core"), "nft", "-f", "-", input=f"""
            table ip cut {{
                chain in {{
                    type filter hook input priority 0
                    ip saddr {self.addresses[host]} {only} drop
                }}
            }}""")

    def heal(self):
        run(*self.inside("core"), "nft", "flush", "ruleset")


class Etcd:
    def __init__(self, cleanup, network, folder, ports=ETCD_PORTS, scheme="http", options=()):
        self.network, self.folder, self.ports, self.options = network, folder, ports, options
        self.urls = [f"{scheme}://{CORE}:{port}" for port in ports]
        self.processes = {}
        cleanup.callback(lambda: self.kill(*list(self.processes)))

    def start(self):
        """Starts the members that do not run."""
        peers = [f"http://127.0.0.1:{port + 1}" for port in self.ports]
        everyone = ",".join(f"m{index}={peer}" for index, peer in enumerate(peers))
        for index in set(range(len(peers))) - set(self.processes):
            with (self.folder / f"m{index}.log").open("a") as log:
                self.processes[index] = subprocess.Popen([
                    *self.network.inside("core"), "etcd", "--name", f"m{index}",
                    "--data-dir", self.folder / f"m{index}", "--initial-cluster", everyone,
                    "--listen-peer-urls", peers[index],
                    "--initial-advertise-peer-urls", peers[index],
                    "--listen-client-urls", f"{self.urls[index]},{self._local(index)}",
                    "--advertise-client-urls", self.urls[index], *self.options,
                ], stderr=log)
        for index in self.processes:
            eventually(lambda: self.ask(index, "endpoint", "health").returncode == 0)
        return self

    def _local(self, index):
        return f"http://127.0.0.1:{self.ports[index] + 2}"

    def ask(self, index, *arguments):
        return run(*self.network.inside("core"), "etcdctl", "--endpoints", self._local(index),
                   "--command-timeout", "1s", *arguments, expect=None,
                   env={"PATH": os.environ["PATH"], "ETCDCTL_API": "3"})

    def leader(self):
        return eventually(lambda: [index for index in self.processes
                                   if ", true," in self.ask(index, "endpoint", "status").stdout])[0]

    def kill(self, *indexes):
        for index in indexes:
            process = self.processes.pop(index)
            process.kill()
            process.wait()
