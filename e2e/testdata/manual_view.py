"""Run the manual's view: manual_view.py PAGE HEADER=VALUE..."""
import re
import sys
from pathlib import Path
from typing import Any

from django.conf import settings
from django.test import RequestFactory

settings.configure()
page = Path(sys.argv[1]).read_text()
blocks = re.findall(r"```python\n(.*?)```", page, re.S)
scope: dict[str, Any] = {}
exec(next(block for block in blocks if "X-Token-Payload" in block), scope)
headers = {
    "HTTP_" + name.upper().replace("-", "_"): value
    for name, _, value in (arg.partition("=") for arg in sys.argv[2:])
}
print(scope["reset"](RequestFactory().get("/", **headers)).content.decode())
