"""Run the real sidecar in a project's own tests."""
import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator, Mapping

from django.conf import settings
from django.test import override_settings


@contextmanager
def running_sidecar(
    policies: Mapping[str, Mapping[str, Any]]
) -> Iterator[str]:
    """Start oncegate with these policies, SECRET_KEY and an empty store.

    ONCEGATE_URL points to it meanwhile, and is what this yields.
    """
    program = shutil.which(getattr(settings, "ONCEGATE_PROGRAM", "oncegate"))
    if program is None:
        raise RuntimeError(
            "oncegate is not installed: put the program on PATH, "
            "or set ONCEGATE_PROGRAM to its path in Django's settings")
    with tempfile.TemporaryDirectory() as folder:
        config, log = Path(folder, "oncegate.yaml"), Path(folder, "log")
        config.write_text(json.dumps({
            "listen": "127.0.0.1:0", "state_dir": folder,
            "store_timeout": "4s", "secret": str(settings.SECRET_KEY),
            "policies": policies,
        }, ensure_ascii=False), "utf-8")
        # The variables of a real deployment must not reach this sidecar.
        environment = {
            name: value for name, value in os.environ.items()
            if not name.startswith("ONCEGATE_")}
        with log.open("wb") as output:
            process = subprocess.Popen(
                [program, "serve", "--config", config],
                env=environment, stderr=output)
        try:
            url = "http://" + address_in(log, process)
            with override_settings(ONCEGATE_URL=url):
                yield url
        finally:
            process.kill()
            process.wait()


def address_in(log: Path, process: "subprocess.Popen[bytes]") -> str:
    deadline = time.monotonic() + 30
    while process.poll() is None and time.monotonic() < deadline:
        if found := re.search(r"=listening address=(\S+) ", log.read_text()):
            return found[1]
        time.sleep(0.02)
    raise RuntimeError("oncegate did not start:\n" + log.read_text())
