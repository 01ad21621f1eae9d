"""The part of `scripts/bench` that needs a kube-apiserver: many ErasureRequests, applied at once."""

import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.cluster import ControlPlane, Release
from harness.product import Process, resource


def measure(folder, count):
    cluster = ControlPlane(folder)
    pod = Release(cluster, None, embedded={"enabled": True}, env=[]).pod("api")
    namespace, api = cluster.team(pod.url)

    def stock(n):
        api.person(id=f"s{n}")
        for key in "abcde":
            api.put(f"s{n}", key)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(stock, range(count)))
    started = time.monotonic()
    cluster.apply(*[resource("ErasureRequest", f"r{n}", namespace, subjectId=f"s{n}") for n in range(count)])
    applied = time.monotonic() - started
    # Listing them all is itself a load on the API server.
    cluster.kubectl("-n", namespace, "wait", "--for=condition=Complete", "--timeout=5m", f"erasurerequest/r{count - 1}")
    while cluster.kubectl("-n", namespace, "get", "erasurerequests").stdout.count("Completed") < count:
        time.sleep(1)
    took = time.monotonic() - started
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pod.child.pid}/status").read_text())[1]) / 1024
    print(f"| {count} | {applied:.0f} | {took:.0f} | {1000 * took / count:.0f} | {peak:.0f} |")


if __name__ == "__main__":
    print("\n### ErasureRequests applied at once, for subjects of 5 records\n")
    print("| Requests | Applied after, s | All complete after, s | ms each | Peak MB |\n|---|---|---|---|---|")
    for requests in (100, 1000):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                measure(Path(scratch), requests)
            finally:
                while Process.running:
                    Process.running.pop().kill()
