"""Installing a tool where a test first uses it, so that one test needs only its own.

`scripts/test NAME` names the installer in EFFACE_TEST_INSTALLER. Without that, the tools have to be there already.
"""

import functools
import os
import signal
import subprocess

# The tool that brings each program, by its name in `scripts/install-tools`.
TOOL_OF = {
    "flux-sync": "flux-sync",
    "helm": "clients",
    "kubectl": "clients",
    "promtool": "promtool",
    "redis-server": "redis",
    "soffice": "libreoffice",
}


@functools.cache
def need(*tools):
    installer = os.environ.get("EFFACE_TEST_INSTALLER")
    if not installer:
        return
    # Building a tool can take longer than a test may, so pytest-timeout's alarm stands still meanwhile.
    seconds_left, _ = signal.setitimer(signal.ITIMER_REAL, 0)
    try:
        subprocess.run([installer, *tools], check=True)
    finally:
        signal.setitimer(signal.ITIMER_REAL, seconds_left)


def need_program(name):
    if name in TOOL_OF:
        need(TOOL_OF[name])
