"""image.py NAME:TAG PROGRAM OUT.tar: an image like the Dockerfile's last stage, from this machine's libraries."""

import hashlib
import io
import json
import platform
import re
import subprocess
import sys
import tarfile


def layer_of(files: dict[str, str]) -> bytes:
    layer = io.BytesIO()
    with tarfile.open(fileobj=layer, mode="w", dereference=True) as tar:
        scratch = tarfile.TarInfo("tmp")
        scratch.type, scratch.mode = tarfile.DIRTYPE, 0o1777
        tar.addfile(scratch)
        for path, source in files.items():
            tar.add(source, path.lstrip("/"))
    return layer.getvalue()


def main(name: str, program: str, out: str) -> None:
    is_pause = "pause" in name
    inside = "/pause" if is_pause else "/usr/local/bin/efface"
    libraries = re.findall(r"(/\S+) \(0x", subprocess.run(["ldd", program], capture_output=True, text=True).stdout)
    layer = layer_of({inside: program} | {path: path for path in [*libraries, "/etc/ssl/certs/ca-certificates.crt"]})
    config = {
        "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()],
        "os": "linux",
        "config": {
            "User": "65532:65532",
            "Entrypoint": [inside],
            "Cmd": ["-P"] if is_pause else ["serve"],
            "Env": ["PATH=/usr/local/bin", "MALLOC_ARENA_MAX=2", "AWS_EC2_METADATA_DISABLED=true"],
        },
        "rootfs": {"type": "layers", "diff_ids": ["sha256:" + hashlib.sha256(layer).hexdigest()]},
    }
    manifest = [{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]
    parts = {
        "layer.tar": layer,
        "config.json": json.dumps(config).encode(),
        "manifest.json": json.dumps(manifest).encode(),
    }
    with tarfile.open(out, "w") as tar:
        for path, data in parts.items():
            entry = tarfile.TarInfo(path)
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))


if __name__ == "__main__":
    main(*sys.argv[1:])
